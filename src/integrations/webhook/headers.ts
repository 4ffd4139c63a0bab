import { createHmac } from "node:crypto";
import { fromBase64, utf8 } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { replayedIdOf } from "../../base/message/replay.ts";
import { expectsReply } from "../../messages/requests/request.ts";
import type { SinkMessage } from "../contract.ts";

const MAX_RETRY_AFTER_MS = 3_600_000;
const PRINTABLE = /^[ -~]+$/;

type Signable = Pick<SinkMessage, "id" | "chunks">;

/** The keys in a signing secret: one, or several with blanks between while one replaces another. */
export function signingKeys(secrets: string): Uint8Array[] {
  return secrets.trim().split(/\s+/).map((secret) => {
    const base64 = secret.replace(/^whsec_/, "");
    const key = /^[A-Za-z0-9+/]+=*$/.test(base64) && fromBase64(base64);
    if (key) return key;
    throw new StowlineError(
      "invalid_config",
      "The signing secret must be whsec_ and then base64. Make one with `echo whsec_$(openssl rand -base64 32)`.",
    );
  });
}

/** Returns the value if it can be sent as a header. */
export function checkAuthorization(value: string): string {
  if (PRINTABLE.test(value)) return value;
  throw new StowlineError("invalid_config", "The authorization must be one line of ASCII, such as `Bearer TOKEN`.");
}

/** A message's heading, under the API's names. */
export function headingHeaders(message: SinkMessage): Record<string, string> {
  const { type, contentType, correlationId, metadata } = message.heading;
  const replayOf = replayedIdOf(message.heading);
  const headers: Record<string, string> = {
    "content-type": PRINTABLE.test(contentType) ? contentType : "application/octet-stream",
  };
  const fields = Object.entries({
    "message-id": message.id,
    from: message.from,
    channel: message.channel,
    sequence: String(message.sequence),
    type,
    ...correlationId && { "correlation-id": correlationId },
    ...expectsReply(message.heading) && { "expects-reply": "true" },
    ...replayOf && { "replay-of": replayOf },
    ...Object.fromEntries(Object.entries(metadata).map(([key, value]) => [`meta-${key}`, value])),
  });
  // Header names ignore case. Of keys that differ only in case, all but one have their capitals escaped.
  const used = new Set(fields.map(([key]) => key).filter((key) => key === key.toLowerCase()));
  for (const [key, value] of fields) {
    const clashes = key !== key.toLowerCase() && used.has(key.toLowerCase());
    used.add(key.toLowerCase());
    const name = escape(key, clashes ? /[^a-z\d_.-]/gu : /[^\w.-]/gu);
    headers[`stowline-${name}`] = escape(value, /[^ -$&-~]|^ | $/gu);
  }
  return headers;
}

/** The headers that name and sign a request, as the Standard Webhooks specification has them. */
export async function webhookHeaders(
  body: Signable,
  keys: readonly Uint8Array[],
  wallMs: number,
): Promise<Record<string, string>> {
  const timestamp = String(Math.floor(wallMs / 1000));
  return {
    "idempotency-key": body.id,
    "webhook-id": body.id,
    "webhook-timestamp": timestamp,
    ...keys.length > 0 && { "webhook-signature": await sign(body, keys, `${body.id}.${timestamp}.`) },
  };
}

/** The wait that a Retry-After header asks for. Capped, so that one wrong answer does not stop a lane for days. */
export function retryAfterMs(header: string | undefined, wallMs: number): number | undefined {
  const text = header?.trim() ?? "";
  // The oldest form of an HTTP date ends in the year, and is in GMT like the others.
  const date = text.replace(/:\d\d \d{4}$/, "$& GMT");
  const waitMs = /^\d+$/.test(text) ? Number(text) * 1000 : Date.parse(date) - wallMs;
  return waitMs > 0 ? Math.min(waitMs, MAX_RETRY_AFTER_MS) : undefined;
}

async function sign(body: Signable, keys: readonly Uint8Array[], prefix: string): Promise<string> {
  const macs = keys.map((key) => createHmac("sha256", key).update(prefix));
  for await (const chunk of body.chunks()) for (const mac of macs) mac.update(chunk);
  return macs.map((mac) => `v1,${mac.digest("base64")}`).join(" ");
}

function escape(text: string, unsafe: RegExp): string {
  return text.replace(unsafe, (character) => utf8(character).toHex().toUpperCase().replace(/../g, "%$&"));
}
