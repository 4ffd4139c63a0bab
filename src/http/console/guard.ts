// What every request to the console has to pass before a page sees it.
import { timingSafeEqual } from "node:crypto";
import { isIP } from "node:net";
import type { MiddlewareHandler } from "hono";
import { addressOfUrl } from "../../base/text/address.ts";
import { KIB, utf8 } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { quote } from "../../base/text/text.ts";
import type { ConsoleDeps } from "./deps.ts";
import { type ConsoleContext, type ConsoleEnv, type ConsoleRequest, FORM_TOKEN } from "./request.ts";

const FORM_LIMIT = { maxBytes: 64 * KIB, advice: "for a form. Select fewer messages." };
const HEADERS = {
  "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; " +
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
  "cache-control": "no-store",
  "x-content-type-options": "nosniff",
  "x-frame-options": "DENY",
  // With no-referrer, browsers would send the Origin of a form as "null".
  "referrer-policy": "same-origin",
  "cross-origin-opener-policy": "same-origin",
  "cross-origin-resource-policy": "same-origin",
};

/** Whether the request's method is one that changes nothing. */
export function isRead(c: ConsoleContext): boolean {
  return c.req.method === "GET" || c.req.method === "HEAD";
}

/** Checks where a request comes from, reads its form, and puts the protective headers on whatever answers it. */
export function guard(deps: ConsoleDeps): MiddlewareHandler<ConsoleEnv> {
  const names = ["localhost", ...deps.hosts].map((host) => hostOf(host.includes("://") ? host : `http://${host}`));
  return async (c, next) => {
    for (const [name, value] of Object.entries(HEADERS)) c.res.headers.set(name, value);
    checkHost(hostOf(c.req.url), names);
    if (!isRead(c)) checkOrigin(c);
    const body = isRead(c) ? "" : new TextDecoder().decode(await c.env.body.bytes(FORM_LIMIT));
    c.set("form", new URLSearchParams(body));
    await next();
  };
}

/** Throws `forbidden` unless the form carries its session's token. */
export function checkFormToken(request: ConsoleRequest): void {
  const given = utf8(request.field(FORM_TOKEN));
  const expected = utf8(request.session.formToken);
  if (given.length === expected.length && timingSafeEqual(given, expected)) return;
  throw new StowlineError("forbidden", "This form is not from your current session. Reload its page, and try again.");
}

// A foreign site can point its own name at this machine (DNS rebinding). It cannot do that with an IP address.
function checkHost(host: string, names: readonly string[]): void {
  if (isIP(host) || (host && names.includes(host))) return;
  throw new StowlineError(
    "forbidden",
    `The console does not answer to the name ${quote(host)}. Use the node's IP address, or add the name to api.hosts.`,
  );
}

// SameSite cookies do not tell ports apart, and the login form has no session to take a token from.
function checkOrigin({ req }: ConsoleContext): void {
  const site = req.header("sec-fetch-site");
  const origin = req.header("origin");
  if (site ? site === "same-origin" : !origin || URL.parse(origin)?.host === new URL(req.url).host) return;
  throw new StowlineError("forbidden", "This form was sent from another site. Open the console itself, and try again.");
}

function hostOf(url: string): string {
  const parsed = URL.parse(url);
  return parsed ? addressOfUrl(parsed).host.replace(/\.$/, "") : "";
}
