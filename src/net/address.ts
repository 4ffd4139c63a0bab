import { Buffer } from "node:buffer";
import { isIP } from "node:net";
import { domainToASCII } from "node:url";

/** A host as it is compared: lower-case ASCII, without brackets or a final dot. */
export function canonicalHost(host: string): string {
  const bare = withoutBrackets(host).replace(/\.$/, "");
  return /[^ -~]/.test(bare) ? domainToASCII(bare) : bare.toLowerCase();
}

/** A host without the brackets that a URL puts around an IPv6 address. */
export function withoutBrackets(host: string): string {
  return host.replace(/^\[(.*)\]$/, "$1");
}

/** Whether a host, as `canonicalHost` gives it, has the form of a DNS name. */
export function isHostName(host: string): boolean {
  return host.length <= 253 && host.split(".").every((label) => /^[a-z0-9_-]{1,63}$/.test(label));
}

/** The 4 or 16 bytes of an IP address, or undefined for anything else. */
export function addressBytes(host: string): Buffer | undefined {
  const family = isIP(host);
  if (family === 0) return undefined;
  if (family === 4) return Buffer.from(host.split(".").map(Number));
  const [head = "", tail = ""] = host.replace(/%.*/, "").split("::").map(groupsToHex);
  return Buffer.from(head.padEnd(32 - tail.length, "0") + tail, "hex");
}

/** An IP address as text, from its bytes. */
export function formatAddress(bytes: Buffer): string {
  if (bytes.length === 4) return bytes.join(".");
  const full = bytes.toString("hex").replace(/(.{4})(?!$)/g, "$1:");
  return withoutBrackets(URL.parse(`http://[${full}]`)?.hostname ?? full);
}

function groupsToHex(groups: string): string {
  const toHex = (group: string): string => addressBytes(group)?.toString("hex") ?? group.padStart(4, "0");
  return groups === "" ? "" : groups.split(":").map(toHex).join("");
}
