// What a program passes to the client or to an embedded node. Plain JavaScript can pass anything, so it is checked.
import { nearMiss } from "../base/text/near_miss.ts";
import { ClientError } from "./errors.ts";
import type { ConsumeOptions, KeyOrValue, KeyRange, OutgoingMessage, OutgoingRequest } from "./types.ts";

/** An outgoing message with one spelling for each field. */
export type CheckedMessage = Omit<
  OutgoingMessage,
  "ttlMs" | "to_group" | "correlation_id" | "content_type" | "idempotency_key"
>;

/** The fields that an object may have. Each may also be written in snake_case, as the HTTP API spells it. */
export class KnownFields<Fields> {
  readonly #bySpelling = new Map<string, string>();

  constructor(private readonly owner: string, private readonly names: readonly (keyof Fields & string)[]) {
    for (const name of names) {
      this.#bySpelling.set(name, name);
      this.#bySpelling.set(name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`), name);
    }
  }

  /** The known fields of the object. It throws for a near miss of one, and leaves out a field that is simply another. */
  read(given: object): Fields {
    if (typeof given !== "object" || given === null) throw invalid(`Give ${this.owner} as an object.`);
    const values = given as Record<string, unknown>;
    const fields: Record<string, unknown> = {};
    // By name first, since a getter of a class is not listed.
    for (const name of this.names) fields[name] = values[name] ?? undefined;
    for (const spelling in values) {
      const name = this.#bySpelling.get(spelling);
      const value = values[spelling] ?? undefined;
      if (name === spelling || value === undefined) continue;
      if (name === undefined) this.#refuseIfNear(spelling);
      else if ((fields[name] ?? value) === value) fields[name] = value;
      else throw invalid(`${name} and ${spelling} are one field of ${this.owner}. Give only one of them.`);
    }
    return fields as Fields;
  }

  #refuseIfNear(spelling: string): void {
    // A time with another unit, such as ttlSeconds, is a near miss too.
    const meant = nearMiss(spelling.replace(/_?(s|secs?|seconds|millis|minutes|hours|days)$/i, "Ms"), this.names) ??
      nearMiss(spelling, this.names);
    if (meant) throw invalid(`${JSON.stringify(spelling)} is not a field of ${this.owner}. Did you mean ${meant}?`);
  }
}

const TEXT_FIELDS = ["type", "channel", "to", "toGroup", "correlationId", "contentType", "idempotencyKey"] as const;
const MESSAGE = new KnownFields<CheckedMessage & { ttlMs?: number; payloadBase64?: string }>(
  "a message",
  [...TEXT_FIELDS, "payload", "payloadBase64", "metadata", "ttl", "ttlMs", "confirm"],
);
const TIMEOUT = new KnownFields<Pick<OutgoingRequest, "timeout" | "timeoutMs">>("a request", ["timeout", "timeoutMs"]);
const REPLY_OPTIONS = new KnownFields<{ contentType?: string }>("the options of reply", ["contentType"]);
const CONSUME_OPTIONS = new KnownFields<ConsumeOptions>(
  "the options of consume",
  ["signal", "channel", "consumer", "leaseMs", "retryDelayMs", "onError"],
);
const RANGE = new KnownFields<KeyRange>("a range of keys", ["prefix", "reverse", "limit"]);

/** The message with one spelling for each field. Throws if a field is misspelt, or of the wrong type. */
export function readMessage(message: OutgoingMessage): CheckedMessage {
  const fields = MESSAGE.read(message);
  for (const name of TEXT_FIELDS) {
    if (typeof (fields[name] ?? "") !== "string") throw invalid(`A message's ${name} must be a string.`);
  }
  const { type, channel, to, toGroup, correlationId, contentType, idempotencyKey, metadata, ttlMs, confirm } = fields;
  if (typeof (confirm ?? false) !== "boolean") throw invalid("confirm must be true or false.");
  if (metadata !== undefined && !isObjectOfStrings(metadata)) {
    throw invalid('metadata must be an object of strings, such as {"ward": "3"}.');
  }
  if (ttlMs !== undefined && fields.ttl !== undefined) throw invalid("Give either ttl or ttlMs.");
  const ttl = ttlMs === undefined ? fields.ttl : `${ttlMs}ms`;
  const payload = payloadOf(fields.payload, fields.payloadBase64);
  return { type, payload, channel, to, toGroup, ttl, correlationId, contentType, metadata, idempotencyKey, confirm };
}

/** A request's message, and its timeout as the HTTP API takes it. */
export function readRequest(request: OutgoingRequest): { message: CheckedMessage; timeout?: string | number } {
  const message = readMessage(request);
  const { timeout, timeoutMs } = TIMEOUT.read(request);
  if (timeoutMs !== undefined && timeout !== undefined) throw invalid("Give either timeout or timeoutMs.");
  if ((message.ttl ?? message.idempotencyKey ?? message.confirm ?? message.toGroup) !== undefined) {
    throw invalid(
      "A request takes no ttl, idempotencyKey, confirm or toGroup. It goes once to one peer, and expires with its timeout.",
    );
  }
  return { message, timeout: timeoutMs === undefined ? timeout : `${timeoutMs}ms` };
}

/** The arguments of a message's `reply`. */
export function readReply(payload: unknown, options: object): Pick<CheckedMessage, "payload" | "contentType"> {
  const { contentType } = REPLY_OPTIONS.read(options);
  if (typeof (contentType ?? "") !== "string") throw invalid("A reply's contentType must be a string.");
  return { payload: payloadOf(payload, undefined), contentType };
}

/** Reads each message of a batch. Among several, an error says which one it is about. */
export function readEach<T>(messages: readonly OutgoingMessage[], read: (message: OutgoingMessage) => T): T[] {
  return messages.map((message, index) => {
    try {
      return read(message);
    } catch (error) {
      throw atMessage(index, messages.length, error);
    }
  });
}

/** Puts the message's place in its batch, counted from 1, before the error's text. */
export function atMessage(index: number, count: number, error: unknown): unknown {
  if (count > 1 && error instanceof Error) error.message = `Message ${index + 1}: ${error.message}`;
  return error;
}

/** The options of `consume`. Throws if one is misspelt, since a lost `channel` would take every channel's messages. */
export function readConsumeOptions(options: ConsumeOptions): ConsumeOptions {
  return CONSUME_OPTIONS.read(options);
}

/** A range of keys with its defaults, and its prefix as bytes. */
export function readRange(range: KeyRange): { prefix: Uint8Array; reverse: boolean; limit: number } {
  const { prefix = "", reverse = false, limit = 0 } = RANGE.read(range);
  if (!Number.isSafeInteger(limit) || limit < 0) throw invalid("limit must be a whole number; 0 is unlimited.");
  return { prefix: bytesOf("prefix", prefix), reverse: Boolean(reverse), limit };
}

/** A string's UTF-8, or a copy of the bytes, so that the program may use its own again at once. */
export function bytesOf(what: string, given: KeyOrValue): Uint8Array<ArrayBuffer> {
  if (typeof given === "string") return new TextEncoder().encode(given);
  if (given instanceof Uint8Array) return new Uint8Array(given);
  throw invalid(`A ${what} is a string or a Uint8Array. For anything else, use JSON.stringify.`);
}

/** The bytes that a base64 text stands for. */
export function bytesOfBase64(base64: string): Uint8Array<ArrayBuffer> {
  const text = atob(base64);
  return new Uint8Array(text.length).map((_, index) => text.charCodeAt(index));
}

/** The error for an argument that is refused before it reaches the node. */
export function invalid(message: string): ClientError {
  return new ClientError("invalid_request", message);
}

function payloadOf(payload: unknown, base64: string | undefined): CheckedMessage["payload"] {
  if (base64 === undefined) {
    if (typeof payload === "string" || payload instanceof Uint8Array || payload instanceof Blob) return payload;
    // An object would be stored as "[object Object]".
    throw invalid("A payload is a string, a Uint8Array or a Blob. Use JSON.stringify.");
  }
  if (payload !== undefined) throw invalid("Give either payload or payload_base64.");
  try {
    return bytesOfBase64(base64);
  } catch {
    throw invalid("payload_base64 is not base64.");
  }
}

function isObjectOfStrings(value: object): boolean {
  return Object.prototype.toString.call(value) === "[object Object]" &&
    Object.values(value).every((item) => item === undefined || typeof item === "string");
}
