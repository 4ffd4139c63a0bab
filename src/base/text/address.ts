import { errnoOf, messageOf, StowlineError } from "../errors.ts";

/** A TCP host and port. An IPv6 host has no brackets. */
export interface Address {
  readonly host: string;
  readonly port: number;
}

/** Reads `127.0.0.1:8080`, `[::1]:8080`, or `:8080` for every interface. Undefined for anything else. */
export function parseAddress(text: string): Address | undefined {
  const match = /^(?:\[([0-9a-f:.]+)\]|([\w.-]*)):(\d{1,5})$/i.exec(text.trim());
  if (!match) return undefined;
  const address = { host: match[1] ?? (match[2] || "0.0.0.0"), port: Number(match[3]) };
  // The URL parser knows the range of a port, and what an IP address looks like.
  return URL.canParse(`http://${formatAddress(address)}`) ? address : undefined;
}

/** The address as `HOST:PORT`, with an IPv6 host in brackets. */
export function formatAddress({ host, port }: Address): string {
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

/** Where an HTTP or HTTPS URL leads, with the scheme's port if it names none. */
export function addressOfUrl(url: URL): Address {
  return {
    host: url.hostname.replace(/^\[|\]$/g, ""),
    port: Number(url.port || (url.protocol === "https:" ? 443 : 80)),
  };
}

/** Whether the host is this machine's loopback, by its spelling alone. No name is looked up. */
export function isLoopback(host: string): boolean {
  return /^(localhost|::1|(::ffff:)?127(\.\d{1,3}){3})$/i.test(host);
}

/** The error for an address that cannot be bound. `setting` is what the user should change. */
export function listenError(cause: unknown, address: Address, setting: string): StowlineError {
  const inUse = errnoOf(cause) === "EADDRINUSE" || cause instanceof Deno.errors.AddrInUse;
  const problem = inUse ? "another program is using it" : messageOf(cause);
  return new StowlineError("network", `Cannot listen on ${formatAddress(address)}: ${problem}. Change ${setting}.`, {
    cause,
  });
}
