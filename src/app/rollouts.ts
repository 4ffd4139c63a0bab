import { StowlineError } from "../base/errors.ts";
import { Rollouts } from "../sites/upgrade/rollouts.ts";
import type { Services } from "./services.ts";

/** A hub's rollouts. */
export function rolloutsOf({ local, links, peers, cluster }: Services): Rollouts {
  if (!cluster) return new Rollouts({ ...local, files: local.outbox.keptFiles, links, peers });
  const reason = "A cluster on NATS cannot upgrade its sites, because it has no own channels to carry a release.";
  throw new StowlineError("invalid_request", `${reason} Upgrade them by hand.`);
}
