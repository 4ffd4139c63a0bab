import { BlockList, isIP } from "node:net";
import { splitList } from "../settings/values.ts";

/** A test for addresses, from a list of addresses and CIDR blocks. Undefined if the list has anything else. */
export function parseAllowList(text: string): ((address: string) => boolean) | undefined {
  const allowed = new BlockList();
  const entries = splitList(text);
  for (const entry of entries) {
    const [, base = "", prefix] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(entry) ?? [];
    const bits = isIP(base) === 4 ? 32 : 128;
    if (!isIP(base) || Number(prefix) > bits) return undefined;
    allowed.addSubnet(base, Number(prefix ?? bits), familyOf(base));
  }
  if (entries.length === 0) return undefined;
  return (address) => {
    // A listener on IPv6 sees IPv4 senders in this form.
    const plain = address.replace(/^::ffff:(?=\d+\.)/i, "");
    return allowed.check(plain, familyOf(plain));
  };
}

function familyOf(address: string): "ipv4" | "ipv6" {
  return isIP(address) === 4 ? "ipv4" : "ipv6";
}
