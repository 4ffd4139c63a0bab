import { fromBase64, KIB } from "../../base/bytes/bytes.ts";
import { pooledUtf8 } from "../../base/bytes/pool.ts";
import { StowlineError } from "../../base/errors.ts";
import { formatSize } from "../../base/text/units.ts";
import { checkMessage } from "../../messages/outbox/check_message.ts";
import type { NewMessage } from "../../messages/outbox/outbox.ts";
import type { Peer } from "../../peers/peer.ts";
import { invalid } from "../server/responses.ts";
import type { ApiDeps } from "./deps.ts";
import { checkKnown, notAnObject, parseObject } from "./json.ts";
import { visitFields } from "./json_syntax.ts";
import { atLine, type Line } from "./lines.ts";
import { messageFromFields, type MessageWithoutPayload, withPayload } from "./message_input.ts";
import { LINE_FIELDS } from "./message_schemas.ts";
import { splitPlainLine } from "./plain_line.ts";

/** What a message counts for in the memory budget, beside the bytes of its line. */
export const MESSAGE_OVERHEAD_BYTES = 128;

const LINE_KEYS = Object.keys(LINE_FIELDS.entries);
const MAX_REMEMBERED = 64;
const DECODER = new TextDecoder("utf-8", { ignoreBOM: true });
const QUOTE = 0x22;
const BACKSLASH = 0x5c;
// No other JSON value starts with an n.
const NULL_START = 0x6e;

/** A line, taken apart. The payload's fields are their JSON text, as it was written. Null counts as absent. */
export interface LineParts {
  /** The line with 0 in place of those values. */
  readonly envelope: string;
  readonly payload: Uint8Array | undefined;
  readonly payloadBase64: Uint8Array | undefined;
}

/**
 * Turns the lines of a batch or a stream into messages. Lines mostly differ only in their payload, so the rest of a line
 * is parsed and checked once. That includes the peer's rights: use a new one where those may have changed.
 */
export class LineMessages {
  readonly #byEnvelope = new Map<string, MessageWithoutPayload>();
  readonly #maxEnvelopeLength: number;

  constructor(private readonly peer: Peer, private readonly deps: ApiDeps) {
    // An escape such as \u00e9 takes six characters for a byte or two.
    this.#maxEnvelopeLength = 6 * deps.limits.max_metadata_bytes + 64 * KIB;
  }

  /** The message in one line. Its errors name the line. */
  parse({ number, text }: Line): NewMessage {
    const { peer, deps, deps: { limits } } = this;
    try {
      const parts = splitLine(text, this.#maxEnvelopeLength);
      const known = this.#byEnvelope.get(parts.envelope);
      const rest = known ?? messageFromFields(parseObject(parts.envelope, LINE_KEYS), peer, deps);
      const payload = payloadOf(parts);
      const message = withPayload(rest, payload);
      // The outbox checks too, but cannot name the line.
      if (!known || payload.length > limits.max_message_bytes) checkMessage(message, limits);
      if (!known && this.#byEnvelope.size < MAX_REMEMBERED) this.#byEnvelope.set(parts.envelope, rest);
      return message;
    } catch (error) {
      throw atLine(number, error);
    }
  }
}

/** Checks that a line is a JSON object, and cuts its payload out. Of two fields with one key, the last counts. */
export function splitLine(text: string, maxEnvelopeLength: number): LineParts {
  const plain = splitPlainLine(text);
  if (!plain || plain.envelope.length > maxEnvelopeLength) return splitAnyLine(text, maxEnvelopeLength);
  return { envelope: plain.envelope, payload: pooledUtf8(plain.payload), payloadBase64: undefined };
}

/** Like `splitLine`, without its short cut. */
export function splitAnyLine(text: string, maxEnvelopeLength: number): LineParts {
  const bytes = pooledUtf8(text);
  const isAscii = bytes.length === text.length;
  const textOf = (start: number, end: number): string =>
    isAscii ? text.slice(start, end) : DECODER.decode(bytes.subarray(start, end));
  let envelope = "";
  let copied = 0;
  let payload: Uint8Array | undefined;
  let payloadBase64: Uint8Array | undefined;
  const isObject = visitFields(bytes, (keyStart, keyEnd, valueStart, valueEnd) => {
    const name = textOf(keyStart + 1, keyEnd - 1);
    const key = name.includes("\\") ? JSON.parse(`"${name}"`) : name;
    if (key === "payload" || key === "payload_base64") {
      const source = bytes[valueStart] === NULL_START ? undefined : bytes.subarray(valueStart, valueEnd);
      if (key === "payload") payload = source;
      else payloadBase64 = source;
      envelope += `${textOf(copied, valueStart)}0`;
      copied = valueEnd;
    }
    if (envelope.length + valueEnd - copied <= maxEnvelopeLength) return;
    checkKnown("field", key, LINE_KEYS);
    throw new StowlineError(
      "too_large",
      `Without its payload, it is longer than ${
        formatSize(maxEnvelopeLength)
      } (limits.max_metadata_bytes). Put more in the payload.`,
    );
  });
  if (!isObject) throw notAnObject(text);
  return { envelope: envelope + textOf(copied, bytes.length), payload, payloadBase64 };
}

function payloadOf({ payload, payloadBase64: base64 }: LineParts): Uint8Array {
  if (base64 && base64[0] !== QUOTE) throw invalid("payload_base64 must be a string.");
  if (!payload === !base64) throw invalid("Give either payload or payload_base64.");
  // A payload that is itself JSON is kept as it was written: an order id may not fit a double.
  if (payload) return payload[0] === QUOTE ? contentOf(payload) : payload;
  const bytes = fromBase64(DECODER.decode(contentOf(base64!)));
  if (bytes) return bytes;
  throw invalid("payload_base64 is not base64.");
}

/** The UTF-8 that a valid JSON string stands for. */
function contentOf(source: Uint8Array): Uint8Array {
  return source.includes(BACKSLASH) ? pooledUtf8(JSON.parse(DECODER.decode(source))) : source.subarray(1, -1);
}
