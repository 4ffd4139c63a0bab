// Holds an integration against a site's limits, by the kind of each setting. A folder, a file or a host is checked
// again each time that it is used, since links and names can change.
import { hasCode, messageOf } from "../../base/errors.ts";
import { followLinks } from "../../base/files/links.ts";
import { parseAddress } from "../../base/text/address.ts";
import type { Integration } from "../../integration_settings/integration.ts";
import { reachOf } from "../settings/reach.ts";
import type { Reach } from "../settings/setting_kinds.ts";
import { checkCredential } from "./credentials.ts";
import { allowedAddresses, checkProxyTarget } from "./hosts.ts";
import { allowedFile, checkFolder } from "./paths.ts";
import { beyondLimits, type SiteLimits } from "./site_limits.ts";

type Check = (limits: SiteLimits, value: string, integration: Integration) => unknown;

const CHECKS: Readonly<Record<Reach, Check>> = {
  nothing: () => {},
  folder: async (limits, path) => await checkFolder(limits, path, await followLinks(path)),
  file: allowedFile,
  dial(limits, url, integration) {
    const { hostname } = new URL(url);
    const hasProxy = reachOf(integration, "proxy").length > 0;
    return hasProxy ? checkProxyTarget(limits, hostname) : allowedAddresses(limits, hostname, "dial");
  },
  proxy: (limits, url) => allowedAddresses(limits, new URL(url).hostname, "dial"),
  listen: (limits, address) => allowedAddresses(limits, parseAddress(address)!.host, "listen"),
  credential: checkCredential,
};

/** A setting that goes beyond the limits, and why. */
export interface Breach {
  readonly key: string;
  readonly text: string;
}

/** Every setting of the integration that the site does not allow, as things are now. */
export async function findBreaches(integration: Integration, limits: SiteLimits): Promise<Breach[]> {
  const breaches: Breach[] = [];
  for (const { key, value, reach } of reachOf(integration)) {
    try {
      await CHECKS[reach](limits, value, integration);
    } catch (error) {
      // A listed name that does not resolve now is an outage.
      if (!hasCode(error, "network")) breaches.push({ key, text: messageOf(error) });
    }
  }
  return breaches;
}

/** Throws for the first of them. */
export async function checkWithinLimits(integration: Integration, limits: SiteLimits): Promise<void> {
  const [breach] = await findBreaches(integration, limits);
  if (breach) throw beyondLimits(`The setting ${breach.key} is refused. ${breach.text}`);
}
