// A term is one thing that a message can be found by, as a keyed hash of 30 bits. The hash only has to spread terms
// well, and be quick: it is stored nowhere but under a seal, and each match is checked against the message itself.
import { utf8 } from "../../base/bytes/bytes.ts";
import { REPLAY_OF } from "../../base/message/replay.ts";
import { composed } from "../../base/text/names.ts";
import type { Keys } from "../../crypto/keys.ts";
import type { LaneName } from "../table/room.ts";
import type { HistoryFilter } from "./history.ts";

// The first four are fields of `Content` in proto/tunnel.proto.
const KIND = { correlationId: 2, type: 5, metadata: 7, marks: 10, peer: 100, channel: 101 } as const;
const ENTRY = { key: 1, value: 2 } as const;
const LENGTH_DELIMITED = 2;
const FIXED_BYTES: Readonly<Record<number, number>> = { 1: 8, 5: 4 };

/** Computes terms. A rotation of the master key does not change them. */
export class Terms {
  readonly #seed: number;

  constructor(keys: Keys) {
    const digest = keys.hasher("history index")("seed");
    this.#seed = new DataView(digest.buffer, digest.byteOffset).getUint32(0);
  }

  /** The terms that every message which passes a filter has. */
  ofFilter({ peer, channel, type, correlationId, replayOf, metadata = {} }: HistoryFilter): number[] {
    const terms = Object.entries(metadata).map(([key, value]) => hashText(this.#ofText(KIND.metadata, key), value));
    if (correlationId) terms.push(this.#ofText(KIND.correlationId, correlationId));
    if (replayOf) terms.push(hashText(this.#ofText(KIND.marks, REPLAY_OF), replayOf));
    if (type) terms.push(this.#ofText(KIND.type, type));
    if (peer) terms.push(this.#ofText(KIND.peer, composed(peer)));
    if (channel) terms.push(this.#ofText(KIND.channel, composed(channel)));
    return terms;
  }

  /** The terms of a row's messages. It reads their bytes in place, since decoding would cost more than all the rest. */
  ofRow({ peer, channel }: LaneName, contents: readonly Uint8Array[]): Set<number> {
    const terms = new Set(this.ofFilter({ peer, channel }));
    const fields = new FieldCursor();
    const entry = new FieldCursor();
    for (const content of contents) {
      for (fields.begin(content, 0, content.length); fields.next();) {
        const { number, start, end } = fields;
        if (number === KIND.correlationId || number === KIND.type) {
          terms.add(hash(this.#seed + number, content, start, end));
        } else if (number === KIND.metadata || number === KIND.marks) {
          const key = { start, end: start };
          const value = { start, end: start };
          for (entry.begin(content, start, end); entry.next();) {
            const part = entry.number === ENTRY.key ? key : entry.number === ENTRY.value ? value : undefined;
            if (!part) continue;
            part.start = entry.start;
            part.end = entry.end;
          }
          terms.add(hash(hash(this.#seed + number, content, key.start, key.end), content, value.start, value.end));
        }
      }
    }
    return terms;
  }

  #ofText(kind: number, text: string): number {
    return hashText(this.#seed + kind, text);
  }
}

function hashText(seed: number, text: string): number {
  const bytes = utf8(text);
  return hash(seed, bytes, 0, bytes.length);
}

/** FNV-1a from a seed, between two rounds of mixing, so that every bit depends on all of the input. */
function hash(seed: number, bytes: Uint8Array, start: number, end: number): number {
  let state = mix(seed);
  for (let offset = start; offset < end; offset++) state = Math.imul(state ^ bytes[offset]!, 0x01000193);
  // 30 bits, which the engine holds without allocating.
  return mix(state) >>> 2;
}

function mix(value: number): number {
  value = Math.imul(value ^ value >>> 16, 0x85ebca6b);
  value = Math.imul(value ^ value >>> 13, 0xc2b2ae35);
  return value ^ value >>> 16;
}

/** Steps through the length-delimited fields of a protobuf message that is known to be valid. */
class FieldCursor {
  number = 0;
  start = 0;
  end = 0;
  #bytes: Uint8Array = new Uint8Array(0);
  #limit = 0;

  begin(bytes: Uint8Array, start: number, limit: number): void {
    this.#bytes = bytes;
    this.end = start;
    this.#limit = limit;
  }

  /** Moves to the next field. False after the last. */
  next(): boolean {
    while (this.end < this.#limit) {
      const tag = this.#varint();
      const wireType = tag & 7;
      if (wireType === LENGTH_DELIMITED) {
        const length = this.#varint();
        this.number = tag >>> 3;
        this.start = this.end;
        this.end = Math.min(this.#limit, this.start + length);
        return true;
      }
      if (wireType === 0) this.#varint();
      else this.end += FIXED_BYTES[wireType] ?? 0;
    }
    return false;
  }

  #varint(): number {
    let value = 0;
    for (let shift = 0; this.end < this.#limit; shift += 7) {
      const byte = this.#bytes[this.end++]!;
      if (shift < 32) value |= (byte & 0x7f) << shift;
      if (byte < 0x80) break;
    }
    return value >>> 0;
  }
}
