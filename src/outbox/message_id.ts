import { randomBytes } from "../base/bytes.ts";
import type { Clock } from "../base/clock.ts";

const PREFIX_LIFE_MS = 1000;
const ID = /^[0-9a-f-]{24}([0-9a-f]{12})$/;

/**
 * Version 8 UUIDs: 74 random bits, then the sequence. The outbox finds a message by its id with no index, and the ids
 * of a burst are neighbours in the receiver's. The random part is soon renewed, so copies of one store never collide.
 */
export class MessageIds {
  #prefix = "";
  #renewAtMs = -Infinity;

  constructor(private readonly clock: Clock) {}

  next(sequence: number): string {
    const nowMs = this.clock.monotonicMs();
    if (nowMs >= this.#renewAtMs) {
      const bytes = randomBytes(10);
      bytes[6] = 0x80 | (bytes[6]! & 0x0f);
      bytes[8] = 0x80 | (bytes[8]! & 0x3f);
      this.#prefix = bytes.toHex().replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
      this.#renewAtMs = nowMs + PREFIX_LIFE_MS;
    }
    return this.#prefix + sequence.toString(16).padStart(12, "0");
  }
}

/** 0, which no message has, if the text is not such an id. */
export function sequenceOf(id: string): number {
  return parseInt(ID.exec(id)?.[1] ?? "0", 16);
}
