import type { Services } from "../../../app/services.ts";
import { StowlineError } from "../../../base/errors.ts";
import type { Invocation } from "../../invocation.ts";

/** Opens the services for a command that only a hub has. The caller disposes of them. */
export async function hubServices(cli: Invocation): Promise<Services> {
  const services = await cli.services();
  if (services.config.role === "hub") return services;
  await services[Symbol.asyncDispose]();
  throw new StowlineError("invalid_request", "This node is an agent. Run `stowline fleet` on its hub.");
}
