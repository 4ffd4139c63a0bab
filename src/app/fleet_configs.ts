import { messageOf, StowlineError } from "../base/errors.ts";
import { ConfigSender } from "../sites/config/config_sender.ts";
import { ConfigVersions } from "../sites/config/versions.ts";
import type { Services } from "./services.ts";

/** The configs that a hub has for its sites, and what sends them. */
export function fleetConfigsOf(
  { local, peers, cluster }: Services,
): { versions: ConfigVersions; sender: ConfigSender } {
  if (cluster) {
    throw new StowlineError(
      "unavailable",
      "A hub on NATS cannot set its sites' configs: that store has no place for them.",
    );
  }
  const versions = new ConfigVersions(local.store, local.audit);
  return { versions, sender: new ConfigSender(local, versions, peers) };
}

/** Queues the config that a site lacks, as a running hub would. It never fails: the site's messages matter more. */
export async function queueConfigFor(services: Services, name: string): Promise<void> {
  if (services.cluster) return;
  const { sender } = fleetConfigsOf(services);
  try {
    await sender.send(sender.surveyOf([name]));
  } catch (error) {
    services.runtime.log.warn("could not queue the site's config", { peer: name, error: messageOf(error) });
  }
}
