import { createHmac } from "node:crypto";
import { fromBase64, utf8 } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { VERSION } from "../../base/version.ts";
import type { SinkMessage } from "../contract.ts";
import { messageKey } from "../digest.ts";

const MAX_RETRY_AFTER_MS = 3_600_000;
const PRINTABLE = /^[ -~]+$/;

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

/** As the Standard Webhooks specification has them, and the message's heading under the API's names. */
export async function webhookHeaders(
  message: SinkMessage,
  keys: readonly Uint8Array[],
  wallMs: number,
): Promise<Record<string, string>> {
  const { type, contentType, correlationId, metadata } = message.heading;
  const [id, timestamp] = [`msg_${messageKey(message)}`, String(Math.floor(wallMs / 1000))];
  const described = Object.entries({
    "message-id": message.id,
    from: message.from,
    channel: message.channel,
    sequence: String(message.sequence),
    type,
    ...correlationId && { "correlation-id": correlationId },
    ...Object.fromEntries(Object.entries(metadata).map(([key, value]) => [`meta-${key}`, value])),
  }).map(([name, value]) => [`stowline-${escape(name, /[^\w.-]/gu)}`, escape(value, /[^ -$&-~]|^ | $/gu)]);
  return {
    ...Object.fromEntries(described),
    "user-agent": `stowline/${VERSION}`,
    "content-type": PRINTABLE.test(contentType) ? contentType : "application/octet-stream",
    "content-length": String(message.size),
    "idempotency-key": id,
    "webhook-id": id,
    "webhook-timestamp": timestamp,
    ...keys.length > 0 && { "webhook-signature": await sign(message, keys, `${id}.${timestamp}.`) },
  };
}

/** The wait that a Retry-After header asks for. Capped, so that one wrong answer does not stop a lane for days. */
export function retryAfterMs(header: string | undefined, wallMs: number): number | undefined {
  const text = header?.trim() ?? "";
  const waitMs = /^\d+$/.test(text) ? Number(text) * 1000 : Date.parse(text) - wallMs;
  return waitMs > 0 ? Math.min(waitMs, MAX_RETRY_AFTER_MS) : undefined;
}

async function sign(message: SinkMessage, keys: readonly Uint8Array[], prefix: string): Promise<string> {
  const macs = keys.map((key) => createHmac("sha256", key).update(prefix));
  for await (const chunk of message.chunks()) for (const mac of macs) mac.update(chunk);
  return macs.map((mac) => `v1,${mac.digest("base64")}`).join(" ");
}

function escape(text: string, unsafe: RegExp): string {
  return text.replace(unsafe, (character) => utf8(character).toHex().toUpperCase().replace(/../g, "%$&"));
}
