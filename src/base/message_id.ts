import { randomBytes } from "./bytes.ts";
import type { Clock } from "./clock.ts";

const PREFIX_LIFE_MS = 1000;
const PREFIX_LENGTH = 24;
const ID = /^[0-9a-f-]{24}([0-9a-f]{12})$/;

interface Numbered {
  readonly id: string;
  readonly sequence: number;
}

/**
 * Version 8 UUIDs: 74 random bits, then the sequence. The outbox finds a message by its id with no index, and the ids
 * of a burst are neighbours in the receiver's. The random part is soon renewed, so copies of one store never collide.
 */
export class MessageIds {
  #prefix = "";
  #renewAtMs = -Infinity;

  constructor(private readonly clock: Clock) {}

  next(sequence: number): string {
    return this.series()(sequence);
  }

  /** For ids that share their random part. */
  series(): (sequence: number) => string {
    const nowMs = this.clock.monotonicMs();
    if (nowMs >= this.#renewAtMs) {
      const bytes = randomBytes(10);
      bytes[6] = 0x80 | (bytes[6]! & 0x0f);
      bytes[8] = 0x80 | (bytes[8]! & 0x3f);
      this.#prefix = bytes.toHex().replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
      this.#renewAtMs = nowMs + PREFIX_LIFE_MS;
    }
    const prefix = this.#prefix;
    return (sequence) => prefix + suffixOf(sequence);
  }
}

/** 0, which no message has, if the text is not such an id. */
export function sequenceOf(id: string): number {
  return parseInt(ID.exec(id)?.[1] ?? "0", 16);
}

/** The id that was given out beside this one, for another sequence. */
export function idWithSequence(id: string, sequence: number): string {
  return id.slice(0, PREFIX_LENGTH) + suffixOf(sequence);
}

/** True if both are such ids, each of its own sequence, and `next` comes right after `previous`. */
export function countsUp(previous: Numbered, next: Numbered): boolean {
  return next.sequence === previous.sequence + 1 && next.id === idWithSequence(previous.id, next.sequence) &&
    previous.sequence > 0 && sequenceOf(previous.id) === previous.sequence && next.id.length === previous.id.length;
}

function suffixOf(sequence: number): string {
  return sequence.toString(16).padStart(12, "0");
}
