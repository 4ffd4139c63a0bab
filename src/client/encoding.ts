// Messages as the API takes and gives them. Only what Node 20 and Deno both have is used.
import { ClientError } from "./errors.ts";
import type { ApiCall, RetryingHttp } from "./transport.ts";
import type { IncomingMessage, OutgoingMessage } from "./types.ts";

const MAX_LINE_PAYLOAD = 1024 * 1024;
const BYTES_PER_CALL = 8192;

/** One message of a claim's answer. A large payload has a URL in place of its bytes. */
export interface ClaimedJson
  extends Pick<IncomingMessage, "from" | "type" | "channel" | "sequence" | "metadata" | "attempt" | "size"> {
  readonly receipt: string;
  readonly message_id: string;
  readonly correlation_id: string;
  readonly content_type: string;
  readonly payload_base64?: string;
  readonly payload_url?: string;
}

/**
 * Whether the message must be uploaded on its own. A small message goes as a line of JSON, which, unlike headers, keeps
 * any metadata as it is.
 */
export function isLarge({ payload }: OutgoingMessage): boolean {
  return checkPayload(payload) instanceof Blob || (payload as string | Uint8Array).length > MAX_LINE_PAYLOAD;
}

/** The message as one line of a batch, with an idempotency key. */
export async function toLine(message: OutgoingMessage): Promise<string> {
  const payload = checkPayload(message.payload);
  const content = typeof payload === "string" ? { payload } : {
    payload_base64: btoa(byteString(payload instanceof Blob ? new Uint8Array(await payload.arrayBuffer()) : payload)),
  };
  const { contentType: content_type, metadata, idempotencyKey: idempotency_key = crypto.randomUUID() } = message;
  return JSON.stringify({ ...addressOf(message), ...content, content_type, metadata, idempotency_key });
}

/** The call that sends a large message: its payload as the body, and the rest in the query and headers. */
export function toUpload(message: OutgoingMessage): ApiCall {
  const { payload, contentType, metadata = {}, idempotencyKey = crypto.randomUUID() } = message;
  const headers: Record<string, string> = { "idempotency-key": headerValue(idempotencyKey) };
  if (contentType) headers["content-type"] = headerValue(contentType);
  for (const [name, value] of Object.entries(metadata)) {
    if (!/^[a-z0-9_.-]+$/.test(name)) throw headerError("Name its metadata with a-z, 0-9 and _ . - only.");
    headers[`stowline-meta-${name}`] = headerValue(value);
  }
  const given = Object.entries(addressOf(message)).filter((pair): pair is [string, string] => pair[1] !== undefined);
  const body = payload instanceof Blob ? payload : new Blob([payload as string | Uint8Array<ArrayBuffer>]);
  return { path: `/v1/messages?${new URLSearchParams(given)}`, headers, body, slowMs: Infinity };
}

/** The message that a handler gets. A large payload is fetched each time that it is read. */
export function fromClaimed(claimed: ClaimedJson, transport: RetryingHttp): IncomingMessage {
  const { message_id: id, from, type, channel, sequence, metadata, attempt, size, payload_url: path } = claimed;
  const read = <T>(use: (response: Response) => Promise<T>): Promise<T> =>
    path === undefined
      ? use(new Response(fromBase64(claimed.payload_base64!)))
      : transport.call({ path, slowMs: Infinity }, use);
  const bytes = (): Promise<Uint8Array> => read(async (response) => new Uint8Array(await response.arrayBuffer()));
  return {
    id,
    from,
    type,
    channel,
    sequence,
    correlationId: claimed.correlation_id,
    contentType: claimed.content_type,
    metadata,
    attempt,
    size,
    bytes,
    text: async () => new TextDecoder().decode(await bytes()),
    stream: () => read((response) => Promise.resolve(response.body!)),
  };
}

function addressOf({ type, channel, to, ttlMs, correlationId }: OutgoingMessage): Record<string, string | undefined> {
  return { type, channel, to, ttl: ttlMs === undefined ? undefined : `${ttlMs}ms`, correlation_id: correlationId };
}

// Plain JavaScript could pass an object, which would be stored as "[object Object]".
function checkPayload(payload: OutgoingMessage["payload"]): OutgoingMessage["payload"] {
  if (typeof payload === "string" || payload instanceof Uint8Array || payload instanceof Blob) return payload;
  throw new ClientError("invalid_request", "A payload is a string, a Uint8Array or a Blob. Use JSON.stringify.");
}

/** `fetch` writes a header's characters as single bytes, and the node reads those as UTF-8. */
function headerValue(text: string): string {
  if (/\p{Cc}|^ | $/u.test(text)) throw headerError("Remove line ends and outer blanks from its metadata and its key.");
  return byteString(new TextEncoder().encode(text));
}

function headerError(advice: string): ClientError {
  return new ClientError("invalid_request", `A Blob or a payload over 1 MiB is described in HTTP headers. ${advice}`);
}

function byteString(bytes: Uint8Array): string {
  let text = "";
  for (let at = 0; at < bytes.length; at += BYTES_PER_CALL) {
    text += String.fromCharCode(...bytes.subarray(at, at + BYTES_PER_CALL));
  }
  return text;
}

function fromBase64(base64: string): Uint8Array<ArrayBuffer> {
  const text = atob(base64);
  return new Uint8Array(text.length).map((_, index) => text.charCodeAt(index));
}
