import { addressBytes, canonicalHost } from "../address.ts";

/** Whether the text is an IP address or a CIDR block. */
export function isNetwork(pattern: string): boolean {
  return inNetwork(canonicalHost(pattern.replace(/\/\d{1,3}$/, "")), pattern);
}

/** Whether `host` is in `pattern`, an address or a CIDR block. Names are never resolved, so they match no address. */
export function inNetwork(host: string, pattern: string): boolean {
  const [, base = pattern, prefix] = /^(.*)\/(\d{1,3})$/.exec(pattern) ?? [];
  const address = addressBytes(host);
  const network = addressBytes(canonicalHost(base));
  if (!address || network?.length !== address.length) return false;
  const hostBits = prefix === undefined ? 0 : address.length * 8 - Number(prefix);
  const difference = BigInt(`0x${address.toString("hex")}`) ^ BigInt(`0x${network.toString("hex")}`);
  return hostBits >= 0 && difference >> BigInt(hostBits) === 0n;
}

/** An IPv4 address as itself, where a socket for both families reports it as `::ffff:192.0.2.1`. */
export function unmapped(host: string): string {
  const bytes = addressBytes(host);
  const isMapped = bytes?.length === 16 && bytes.toString("hex").startsWith("00000000000000000000ffff");
  return isMapped ? bytes.subarray(12).join(".") : host;
}
