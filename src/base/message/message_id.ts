// A message id is a version 8 UUID in three parts:
//
//   3f2a91c0-7be4-8d12-a9f3-00000000002a
//   epoch         stamp     sequence
//
// The epoch is drawn when a node starts, so that a receiver can keep a long series of ids as one range. The stamp is
// drawn for each commit, so that a copy of a running machine does not make the same ids. The epoch and the stamp
// together are the id's series. The sequence lets the outbox find a message by its id with no index.
import { randomBytes } from "../bytes/bytes.ts";

const EPOCH_LENGTH = 14;
const SERIES_LENGTH = 24;
const HEX_BYTES = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, "0"));
const ID = /^[0-9a-f-]{24}([0-9a-f]{12})$/;
const EPOCH = /^[0-9a-f]{8}-[0-9a-f]{4}-$/;
const SERIES = /^[0-9a-f]{8}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{4}-$/;

/** The highest sequence that an id has room for. */
export const MAX_SEQUENCE = 2 ** 48 - 1;

/** A message's id and its place in its sender's order. */
export interface Numbered {
  readonly id: string;
  readonly sequence: number;
  /** Set by whoever made the id with `idInSeries`, which spares others from reading it. */
  readonly series?: string;
  /** The sequence of the message before it in its sender's lane; 0 if there was none. Absent if it is not known. */
  readonly previous?: number;
}

/** Gives out the ids of one epoch. */
export class MessageIds {
  constructor(readonly epoch: string = newEpoch()) {}

  next(sequence: number): string {
    return idInSeries(this.series(), sequence);
  }

  /** A new series, with a stamp from the kernel's generator. It serves for one commit. */
  series(): string {
    const random = new DataView(randomBytes(4).buffer).getUint32(0);
    // The UUID's version and variant.
    return seriesWithStamp(this.epoch, (random & 0x0fff_3fff | 0x8000_8000) >>> 0);
  }
}

/** A random epoch. */
export function newEpoch(): string {
  const hex = randomBytes(6).toHex();
  return `${hex.slice(0, 8)}-${hex.slice(8)}-`;
}

/** True if the text has the form that `newEpoch` gives. */
export function isEpoch(text: string): boolean {
  return EPOCH.test(text);
}

/** The epoch that an id or a series starts with. */
export function epochOf(idOrSeries: string): string {
  return idOrSeries.slice(0, EPOCH_LENGTH);
}

/** The stamp of an id or a series, as a number of 32 bits. */
export function stampOf(idOrSeries: string): number {
  return parseInt(idOrSeries.slice(14, 18) + idOrSeries.slice(19, 23), 16);
}

/** Puts a series together from its two parts. */
export function seriesWithStamp(epoch: string, stamp: number): string {
  const high = HEX_BYTES[stamp >>> 24]! + HEX_BYTES[stamp >>> 16 & 0xff];
  return `${epoch}${high}-${HEX_BYTES[stamp >>> 8 & 0xff]}${HEX_BYTES[stamp & 0xff]}-`;
}

/** True if a series can be taken apart into an epoch and a stamp, and put together again. */
export function hasStamp(series: string): boolean {
  return SERIES.test(series);
}

/** The sequence that an id ends in. 0, which no message has, if the text is not such an id. */
export function sequenceOf(id: string): number {
  return parseInt(ID.exec(id)?.[1] ?? "0", 16);
}

// Ids are made by the thousand, and neighbours share all but their last two digits.
const latest = { series: "", high: -1, stem: "" };

/** The id with this series and this sequence. */
export function idInSeries(series: string, sequence: number): string {
  const high = Math.floor(sequence / 256);
  if (high !== latest.high || series !== latest.series) {
    latest.series = series;
    latest.high = high;
    latest.stem = series + high.toString(16).padStart(10, "0");
  }
  return latest.stem + HEX_BYTES[sequence - high * 256];
}

/** The id that has the series of this one, and another sequence. */
export function idWithSequence(id: string, sequence: number): string {
  return idInSeries(id.slice(0, SERIES_LENGTH), sequence);
}

/** A message's series. Undefined unless its id has one, and ends in its sequence. */
export function seriesOf({ id, sequence, series }: Numbered): string | undefined {
  return series ?? (sequence > 0 && sequenceOf(id) === sequence ? id.slice(0, SERIES_LENGTH) : undefined);
}

/** True if `next` has the sequence and the id that come right after those of `earlier`. */
export function countsUp(earlier: Numbered, next: Numbered): boolean {
  if (next.sequence !== earlier.sequence + 1) return false;
  const series = seriesOf(earlier);
  return series !== undefined && series === seriesOf(next);
}

/** True if the two are neighbours in their lane, in one epoch. Other lanes may have the sequences between them. */
export function followsInLane(earlier: Numbered, next: Numbered): boolean {
  if (next.previous !== earlier.sequence || next.sequence <= earlier.sequence) return false;
  const first = seriesOf(earlier);
  const second = seriesOf(next);
  if (first === undefined || second === undefined || earlier.previous === undefined) return false;
  return first === second || epochOf(first) === epochOf(second);
}
