import { errnoOf, messageOf } from "../base/errors.ts";

/** The cause and the next step, to follow "Cannot connect to …: ". A name with several addresses fails with one error for each. */
export function explainConnectError(error: unknown): string {
  const errors: unknown[] = error instanceof AggregateError ? error.errors : [error];
  const has = (...codes: string[]): boolean => errors.some((each) => codes.includes(errnoOf(each) ?? ""));
  if (has("ENOTFOUND", "EAI_AGAIN", "EAI_FAIL", "EAI_NODATA")) {
    return "the DNS lookup failed. Check the name, and this machine's DNS settings.";
  }
  if (has("ECONNREFUSED")) return "the connection was refused. Check that it is running and listens on that port.";
  if (has("ETIMEDOUT")) return "the connection timed out. Check the link and any firewall on it.";
  if (has("ENETUNREACH", "EHOSTUNREACH")) {
    return "there is no route to it. Check the link, and whether it needs a proxy.";
  }
  return `${errors.map(messageOf).join("; ")}. Check the address and the link.`;
}
