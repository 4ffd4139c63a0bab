// HAProxy's PROXY protocol: a load balancer names its client in a header, before the connection's own bytes.
import { Buffer } from "node:buffer";
import { isIP, type Socket } from "node:net";
import { formatAddress } from "../address.ts";
import { peek } from "../socket_peek.ts";
import { unmapped } from "./networks.ts";

const V1_SIGNATURE = Buffer.from("PROXY ");
const V1_MAX_BYTES = 107;
const V1_FAMILIES = new Map([["TCP4", 4], ["TCP6", 6]]);
const V2_SIGNATURE = Buffer.from("\r\n\r\n\0\r\nQUIT\n");
const V2_FIXED_BYTES = 16;
const V2_LOCAL = 0x20;
const V2_PROXY = 0x21;
/** The size of an address, by the byte that says TCP over IPv4 or TCP over IPv6. */
const V2_ADDRESS_BYTES = new Map([[0x11, 4], [0x21, 16]]);
const V2_PORTS_BYTES = 4;

/** A header of either version. */
export interface ProxyHeader {
  readonly bytes: number;
  /** The client's address. Absent if the balancer speaks for itself, as in a health check, or knows none. */
  readonly host?: string;
}

/** Takes the header off the start of a connection. Rejects if there is none, or if the connection ends first. */
export function readProxyHeader(socket: Socket): Promise<ProxyHeader> {
  return peek(socket, (start) => {
    const header = parseProxyHeader(start);
    return header && { value: header, usedBytes: header.bytes };
  });
}

/** The header that these bytes start with, or undefined while more are needed. Throws if they cannot be one. */
export function parseProxyHeader(start: Buffer): ProxyHeader | undefined {
  const mayStartWith = (signature: Buffer): boolean =>
    start.subarray(0, signature.length).equals(signature.subarray(0, start.length));
  if (mayStartWith(V1_SIGNATURE)) return parseVersion1(start);
  if (mayStartWith(V2_SIGNATURE)) return parseVersion2(start);
  throw new Error("it does not start with a PROXY header");
}

function parseVersion1(start: Buffer): ProxyHeader | undefined {
  const end = start.subarray(0, V1_MAX_BYTES).indexOf("\r\n");
  if (end < 0 && start.length < V1_MAX_BYTES) return undefined;
  if (end < 0) throw new Error("its PROXY header has no end");
  const bytes = end + 2;
  const [, protocol = "", source = "", target = "", ...ports] = start.toString("latin1", 0, end).split(" ");
  if (protocol === "UNKNOWN") return { bytes };
  const family = V1_FAMILIES.get(protocol);
  const hasAddresses = [source, target].every((host) => isIP(host) === family && !host.includes("%"));
  const hasPorts = ports.length === 2 && ports.every((port) => /^\d{1,5}$/.test(port) && Number(port) <= 0xffff);
  if (!hasAddresses || !hasPorts) throw new Error("its PROXY header is malformed");
  return { bytes, host: unmapped(source) };
}

function parseVersion2(start: Buffer): ProxyHeader | undefined {
  if (start.length < V2_FIXED_BYTES) return undefined;
  const command = start[V2_SIGNATURE.length];
  if (command !== V2_LOCAL && command !== V2_PROXY) {
    throw new Error("its PROXY header has an unknown version or command");
  }
  const bytes = V2_FIXED_BYTES + start.readUInt16BE(V2_FIXED_BYTES - 2);
  if (start.length < bytes) return undefined;
  const addressBytes = V2_ADDRESS_BYTES.get(start[V2_SIGNATURE.length + 1]!);
  if (command === V2_LOCAL || addressBytes === undefined) return { bytes };
  if (bytes < V2_FIXED_BYTES + 2 * addressBytes + V2_PORTS_BYTES) throw new Error("its PROXY header is too short");
  return { bytes, host: unmapped(formatAddress(start.subarray(V2_FIXED_BYTES, V2_FIXED_BYTES + addressBytes))) };
}
