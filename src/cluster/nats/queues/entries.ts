// Messages as they are stored: many in one blob.
import { concat, KIB, NO_BYTES, utf8 } from "../../../base/bytes/bytes.ts";
import type { DeadLetterCause } from "../../../messages/mailbox.ts";

const PARCEL_BYTES = 384 * KIB;
const ENTRY_OVERHEAD_BYTES = 128;

export interface DeadLetterInfo {
  readonly cause: DeadLetterCause;
  readonly reason: string;
  readonly attempts: number;
}

export interface Entry {
  /** Without a sequence, only the start of the id: its position gives it both. */
  readonly id: string;
  readonly sequence?: number;
  readonly createdAt: number;
  readonly expiresAt?: number;
  /** Of the payload. */
  readonly size: number;
  /** Where a large payload is, and its SHA-256 in hex. */
  readonly large?: { readonly name: string; readonly sha256: string };
  /** Why it is a dead letter. */
  readonly fate?: DeadLetterInfo;
  /** Empty if the blob was lost. */
  readonly content: Uint8Array;
}

export const LOST: Entry = { id: "lost-", createdAt: 0, size: 0, content: NO_BYTES };

export function numberedId(start: string, position: number): string {
  return start + position.toString(16).padStart(12, "0");
}

export function bytesOf(entries: readonly Entry[]): number {
  return entries.reduce((sum, { content }) => sum + content.length + ENTRY_OVERHEAD_BYTES, 0);
}

/** In order, in groups of a size that suits one blob. */
export function split(entries: readonly Entry[]): Entry[][] {
  const groups: Entry[][] = [];
  let bytes = Infinity;
  for (const entry of entries) {
    bytes += bytesOf([entry]);
    if (bytes > PARCEL_BYTES) {
      groups.push([]);
      bytes = bytesOf([entry]);
    }
    groups.at(-1)!.push(entry);
  }
  return groups;
}

/** A line of JSON with every field but the contents, and then those. */
export function encodeEntries(entries: readonly Entry[]): Uint8Array {
  const rows = entries.map((
    e,
  ) => [e.content.length, e.id, e.sequence, e.createdAt, e.expiresAt, e.size, e.large, e.fate]);
  return concat([utf8(`${JSON.stringify(rows)}\n`), ...entries.map(({ content }) => content)]);
}

type Row = [number, string, number | null, number, number | null, number, Entry["large"] | null, DeadLetterInfo | null];

export function decodeEntries(bytes: Uint8Array): Entry[] {
  let offset = bytes.indexOf(10) + 1;
  const rows: Row[] = JSON.parse(new TextDecoder().decode(bytes.subarray(0, offset)));
  return rows.map(([length, id, sequence, createdAt, expiresAt, size, large, fate]) => ({
    id,
    sequence: sequence ?? undefined,
    createdAt,
    expiresAt: expiresAt ?? undefined,
    size,
    large: large ?? undefined,
    fate: fate ?? undefined,
    content: bytes.subarray(offset, offset += length),
  }));
}
