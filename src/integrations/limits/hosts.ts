// Whether a host is within a site's limits. It is judged by the address that will be used.
import { isIP } from "node:net";
import { StowlineError } from "../../base/errors.ts";
import { printable } from "../../base/text/text.ts";
import { canonicalHost, withoutBrackets } from "../../net/address.ts";
import { inNetwork, unmapped } from "../../net/proxy/networks.ts";
import { beyondLimits, type SiteLimits } from "./site_limits.ts";

const LOOPBACK = ["127.0.0.0/8", "::1"];
const EVERY_INTERFACE = ["0.0.0.0", "::"];
/** Whoever runs a name's DNS can point it at these, so a listed name does not open them. */
const NEAR = [...LOOPBACK, ...EVERY_INTERFACE, "169.254.0.0/16", "fe80::/10"];

/** A host as it is compared. `0x7f.1`, `2130706433` and `[::ffff:7f00:1]` are all 127.0.0.1. */
function plainHost(host: string): string {
  const bare = canonicalHost(host);
  return unmapped(withoutBrackets(URL.parse(`http://${isIP(bare) === 6 ? `[${bare}]` : bare}`)?.hostname ?? bare));
}

/** Whether the site has listed this name, or this address. No name is looked up. */
function isListed({ hosts }: SiteLimits, host: string): boolean {
  return isIP(host) ? isIn(hosts, host) : hosts.map(canonicalHost).includes(host);
}

/** The host's addresses that the site allows. The caller uses these, and does not look the name up again. */
export async function allowedAddresses(limits: SiteLimits, typed: string, use: "dial" | "listen"): Promise<string[]> {
  const host = plainHost(typed);
  const isNamed = isListed(limits, host);
  const found = isIP(host) ? [host] : (await limits.lookUp(host).catch(() => [])).map(plainHost);
  if (found.length === 0) {
    if (!isNamed) throw notListed(limits, host);
    throw new StowlineError("network", `The DNS lookup of ${host} failed. Check the name, and this machine's DNS.`);
  }
  const usable = found.filter((address) => use === "listen" || !isIn(EVERY_INTERFACE, address));
  if (usable.length === 0) throw beyondLimits(`${host} is no address to dial. Name the machine, such as 127.0.0.1.`);
  const isOpenedByName = (address: string): boolean =>
    isNamed && (host === "localhost" ? isIn(LOOPBACK, address) : !isIn(NEAR, address));
  const allowed = usable.filter((address) => isListed(limits, address) || isOpenedByName(address));
  if (allowed.length > 0) return allowed;
  if (!isNamed) throw notListed(limits, host);
  const [address] = usable;
  throw beyondLimits(
    `${host} leads to ${address}, which is outside remote.hosts. ${limits.lineToAdd("hosts", address!)}`,
  );
}

/** Throws unless a proxy may be asked for this host. The proxy looks a name up itself, so the name has to be listed. */
export function checkProxyTarget(limits: SiteLimits, typed: string): void {
  const host = plainHost(typed);
  if (!isListed(limits, host)) throw notListed(limits, host);
}

function notListed(limits: SiteLimits, host: string): StowlineError {
  return beyondLimits(`${printable(host)} is outside remote.hosts. ${limits.lineToAdd("hosts", host)}`);
}

function isIn(networks: readonly string[], address: string): boolean {
  return networks.some((network) => inNetwork(address, network));
}
