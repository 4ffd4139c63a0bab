// The whole check of a config from the hub, on the site's own folders, ports and names.
import { messageOf } from "../../base/errors.ts";
import { sleep } from "../../base/time/clock.ts";
import { isPushed } from "../../config/declared.ts";
import type { Mistake } from "../../config/mistakes.ts";
import type { IntegrationHost } from "../../integrations/contract.ts";
import { findBreaches } from "../../integrations/limits/check.ts";
import { loadIntegration, setupOf } from "../../integrations/running/load.ts";
import { reachOf } from "../../integrations/settings/reach.ts";
import type { DeclaredIntegration } from "../setup.ts";
import type { PushedReview } from "./review.ts";
import { findSharedFolders } from "./shared_folders.ts";
import { listenPortsOf } from "./site_first.ts";

/** A share whose server is gone does not fail. It waits. */
const CHECK_TIMEOUT_MS = 20_000;

/** All that keeps the site from running what was reviewed. It moves no message, and dials nothing. */
export async function checkAtSite(review: PushedReview, host: IntegrationHost): Promise<readonly Mistake[]> {
  if (review.mistakes.length > 0) return review.mistakes;
  const done = new AbortController();
  const text = "a folder or a name that it needs does not answer. Check the site's shares and its DNS.";
  const timeout = sleep(host.clock, CHECK_TIMEOUT_MS, done.signal).then(() => [{ path: [], text }]);
  try {
    return await Promise.race([findFailures(review, host), timeout]);
  } finally {
    done.abort();
  }
}

/** The integrations that a plan starts and that need no far side for it. A far side that is down is only an outage. */
export function startedLocally({ plan }: PushedReview): DeclaredIntegration[] {
  return plan?.integrations.put.filter((each) => each.enabled && reachOf(each, "dial").length === 0) ?? [];
}

async function findFailures(review: PushedReview, host: IntegrationHost): Promise<Mistake[]> {
  const limits = host.siteLimits();
  const mistakes: Mistake[] = [];
  for (const integration of review.setup.integrations) {
    for (const { key, text } of await findBreaches(integration, limits)) {
      mistakes.push({ path: [...integration.path, "settings", key], text });
    }
    mistakes.push(...await findSharedFolders(integration, host.integrations()));
  }
  if (mistakes.length > 0) return mistakes;
  const local = startedLocally(review);
  for (const integration of review.plan!.integrations.put.filter(({ enabled }) => enabled)) {
    await rehearse(integration, host, local.includes(integration)).catch((error) => {
      mistakes.push({ path: integration.path, text: `${integration.name} cannot start. ${messageOf(error)}` });
    });
  }
  return mistakes;
}

async function rehearse(integration: DeclaredIntegration, host: IntegrationHost, isLocal: boolean): Promise<void> {
  const setup = setupOf(integration, host);
  const created = await loadIntegration(integration, setup);
  try {
    for (const { key } of reachOf(integration, "file")) await setup.values.file(key);
    // The config that runs now gives up its ports.
    const held = host.integrations().filter((each) => isPushed(each) && each.enabled).flatMap(listenPortsOf);
    const isPortHeld = listenPortsOf(integration).some((port) => held.includes(port));
    if (isLocal) await created.test(new AbortController().signal, isPortHeld);
  } finally {
    if ("close" in created) created.close?.();
  }
}
