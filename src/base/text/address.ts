import { errnoOf, messageOf, StowlineError } from "../errors.ts";

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** `127.0.0.1:8080`, `[::1]:8080`, or `:8080` for every interface. Undefined for anything else. */
export function parseAddress(text: string): Address | undefined {
  const match = /^(?:\[([0-9a-f:.]+)\]|([\w.-]*)):(\d{1,5})$/i.exec(text.trim());
  if (!match) return undefined;
  const address = { host: match[1] ?? (match[2] || "0.0.0.0"), port: Number(match[3]) };
  // The URL parser knows the range of a port, and what an IP address looks like.
  return URL.canParse(`http://${formatAddress(address)}`) ? address : undefined;
}

export function formatAddress({ host, port }: Address): string {
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

export function addressOfUrl(url: URL): Address {
  return {
    host: url.hostname.replace(/^\[|\]$/g, ""),
    port: Number(url.port || (url.protocol === "https:" ? 443 : 80)),
  };
}

export function isLoopback(host: string): boolean {
  return /^(localhost|::1|(::ffff:)?127(\.\d{1,3}){3})$/i.test(host);
}

export function listenError(cause: unknown, address: Address, setting: string): StowlineError {
  const inUse = errnoOf(cause) === "EADDRINUSE" || cause instanceof Deno.errors.AddrInUse;
  const problem = inUse ? "another program is using it" : messageOf(cause);
  return new StowlineError("network", `Cannot listen on ${formatAddress(address)}: ${problem}. Change ${setting}.`, {
    cause,
  });
}
