import type { Services } from "../../../app/services.ts";
import { StowlineError } from "../../../base/errors.ts";
import type { Invocation } from "../../invocation.ts";

/** Opens the services for a command that only a hub has. The caller disposes of them. */
export async function hubServices(cli: Invocation): Promise<Services> {
  await using undo = new AsyncDisposableStack();
  const services = checkHub(undo.use(await cli.services()));
  undo.move();
  return services;
}

/** The same services. Throws if they are an agent's. */
export function checkHub(services: Services): Services {
  if (services.config.role === "hub") return services;
  throw new StowlineError("invalid_request", "This node is an agent. Run `stowline fleet` on its hub.");
}
