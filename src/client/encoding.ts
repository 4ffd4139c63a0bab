// Messages as the API takes and gives them. Only what Node 20 and Deno both have is used.
import { type CheckedMessage, invalid } from "./arguments.ts";
import type { ClientError } from "./errors.ts";
import type { ApiCall } from "./transport.ts";
import type { Receipt, Reply } from "./types.ts";

const MAX_LINE_PAYLOAD = 1024 * 1024;
const BYTES_PER_CALL = 8192;

/** A receipt as the API gives it. */
export interface ReceiptJson {
  readonly message_id: string;
  readonly sequence: number;
  readonly messages?: readonly MemberJson[];
}

/** One member's message as the API gives it. */
export interface MemberJson extends Omit<ReceiptJson, "messages"> {
  readonly to: string;
}

/**
 * Whether the message must be uploaded on its own. A small message goes as a line of JSON, which, unlike headers, keeps
 * any metadata as it is.
 */
export function isLarge({ payload }: CheckedMessage): boolean {
  return payload instanceof Blob || payload.length > MAX_LINE_PAYLOAD;
}

/** The message as one line of a batch, with an idempotency key. */
export async function toLine(message: CheckedMessage): Promise<string> {
  const { payload } = message;
  const content = typeof payload === "string" ? { payload } : {
    payload_base64: btoa(byteString(payload instanceof Blob ? new Uint8Array(await payload.arrayBuffer()) : payload)),
  };
  const { contentType: content_type, metadata, idempotencyKey: idempotency_key = crypto.randomUUID() } = message;
  return JSON.stringify({ ...addressOf(message), ...content, content_type, metadata, idempotency_key });
}

/** The call that sends a large message: its payload as the body, and the rest in the query and headers. */
export function toUpload(message: CheckedMessage): ApiCall {
  const { idempotencyKey = crypto.randomUUID() } = message;
  const { headers, body } = toBody(message);
  headers["idempotency-key"] = headerValue(idempotencyKey);
  return { path: `/v1/messages?${queryOf(addressOf(message))}`, headers, body, slowMs: Infinity };
}

/** The call that sends a request. It is never repeated, since the far side may have acted on it. */
export function toRequestCall(message: CheckedMessage, timeout: string | number | undefined): ApiCall {
  const query = queryOf({ ...addressOf(message), timeout: timeout?.toString() });
  return { path: `/v1/requests?${query}`, ...toBody(message), slowMs: Infinity, retryForMs: 0 };
}

/** A payload as a call's body, with its content type and metadata as headers. */
export function toBody(
  { payload, contentType, metadata = {} }: Pick<CheckedMessage, "payload" | "contentType" | "metadata">,
): { headers: Record<string, string>; body: Blob } {
  const headers: Record<string, string> = contentType ? { "content-type": headerValue(contentType) } : {};
  for (const [name, value] of Object.entries(metadata)) {
    if (!/^[a-z0-9_.-]+$/.test(name)) throw headerError("Name its metadata with a-z, 0-9 and _ . - only.");
    headers[`stowline-meta-${name}`] = headerValue(value);
  }
  return { headers, body: payload instanceof Blob ? payload : new Blob([payload as string | Uint8Array<ArrayBuffer>]) };
}

/** A reply as a program gets it. */
export function toReply(id: string, contentType: string, payload: Uint8Array): Reply {
  return {
    id,
    contentType: contentType || "application/octet-stream",
    payload,
    bytes: () => Promise.resolve(payload),
    text: () => Promise.resolve(new TextDecoder().decode(payload)),
  };
}

/** The receipt that the API's JSON stands for. */
export function toReceipt({ message_id, sequence, messages }: ReceiptJson): Receipt {
  return { id: message_id, sequence, ...messages && { messages: messages.map(withId) } };
}

/** The API's JSON of a message, with `id` in place of `message_id`. */
export function withId<Json extends { readonly message_id: string }>(
  { message_id, ...rest }: Json,
): Omit<Json, "message_id"> & { id: string } {
  return { id: message_id, ...rest };
}

function addressOf(
  { type, channel, to, toGroup, ttl, correlationId, confirm }: CheckedMessage,
): Record<string, string | undefined> {
  return {
    type,
    channel,
    to,
    to_group: toGroup,
    ttl: ttl?.toString(),
    correlation_id: correlationId,
    confirm: confirm ? "true" : undefined,
  };
}

function queryOf(fields: Record<string, string | undefined>): URLSearchParams {
  return new URLSearchParams(Object.entries(fields).filter((pair): pair is [string, string] => pair[1] !== undefined));
}

/** `fetch` writes a header's characters as single bytes, and the node reads those as UTF-8. */
function headerValue(text: string): string {
  if (/\p{Cc}|^ | $/u.test(text)) throw headerError("Remove line ends and outer blanks from its metadata and its key.");
  return byteString(new TextEncoder().encode(text));
}

function headerError(advice: string): ClientError {
  return invalid(`A request, a Blob or a payload over 1 MiB is described in HTTP headers. ${advice}`);
}

function byteString(bytes: Uint8Array): string {
  let text = "";
  for (let at = 0; at < bytes.length; at += BYTES_PER_CALL) {
    text += String.fromCharCode(...bytes.subarray(at, at + BYTES_PER_CALL));
  }
  return text;
}
