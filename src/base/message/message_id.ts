import { randomBytes } from "../bytes/bytes.ts";
import type { Clock } from "../time/clock.ts";

const PREFIX_LIFE_MS = 1000;
const PREFIX_LENGTH = 24;
const HEX_BYTES = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, "0"));
const ID = /^[0-9a-f-]{24}([0-9a-f]{12})$/;

export interface Numbered {
  readonly id: string;
  readonly sequence: number;
  /** Set by whoever made the id with `idInSeries`, which spares others from reading it. */
  readonly series?: string;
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
    return idInSeries(this.series(), sequence);
  }

  /** The random part of the ids that are given out now. */
  series(): string {
    const nowMs = this.clock.monotonicMs();
    if (nowMs >= this.#renewAtMs) {
      const bytes = randomBytes(10);
      bytes[6] = 0x80 | (bytes[6]! & 0x0f);
      bytes[8] = 0x80 | (bytes[8]! & 0x3f);
      this.#prefix = bytes.toHex().replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
      this.#renewAtMs = nowMs + PREFIX_LIFE_MS;
    }
    return this.#prefix;
  }
}

/** 0, which no message has, if the text is not such an id. */
export function sequenceOf(id: string): number {
  return parseInt(ID.exec(id)?.[1] ?? "0", 16);
}

// Ids are made by the thousand, and neighbours share all but their last two digits.
let latest = { series: "", high: -1, stem: "" };

export function idInSeries(series: string, sequence: number): string {
  const high = Math.floor(sequence / 256);
  if (high !== latest.high || series !== latest.series) {
    latest = { series, high, stem: series + high.toString(16).padStart(10, "0") };
  }
  return latest.stem + HEX_BYTES[sequence - high * 256];
}

/** The id that was given out beside this one, for another sequence. */
export function idWithSequence(id: string, sequence: number): string {
  return idInSeries(id.slice(0, PREFIX_LENGTH), sequence);
}

/** Undefined unless the id is such an id, and ends in this sequence. */
export function seriesOf({ id, sequence, series }: Numbered): string | undefined {
  return series ?? (sequence > 0 && sequenceOf(id) === sequence ? id.slice(0, PREFIX_LENGTH) : undefined);
}

/** True if `next` has the sequence and the id that come right after those of `previous`. */
export function countsUp(previous: Numbered, next: Numbered): boolean {
  if (next.sequence !== previous.sequence + 1) return false;
  const series = seriesOf(previous);
  return series !== undefined && series === seriesOf(next);
}
