// Messages as they are stored: many in one blob.
import { concat, KIB, NO_BYTES, utf8 } from "../../../base/bytes/bytes.ts";
import type { DeadLetterCause } from "../../../messages/mailbox.ts";

const BLOB_BYTES = 384 * KIB;
const ENTRY_OVERHEAD_BYTES = 128;

/** Why a message became a dead letter. */
export interface DeadLetterInfo {
  readonly cause: DeadLetterCause;
  readonly reason: string;
  readonly attempts: number;
  /** When it became one. An older release did not record that. */
  readonly at?: number;
}

/** One message inside a blob. */
export interface Entry {
  /** The message's id. Without a sequence it is only the start of the id, and the position gives it both. */
  readonly id: string;
  readonly sequence?: number;
  readonly createdAt: number;
  readonly expiresAt?: number;
  /** The payload's size. */
  readonly size: number;
  /** Where a large payload is, and its SHA-256 in hex. */
  readonly large?: { readonly name: string; readonly sha256: string };
  /** Why it is a dead letter. */
  readonly failure?: DeadLetterInfo;
  /** Empty if the blob was lost. */
  readonly content: Uint8Array;
}

/** What stands in for each message of a blob that NATS has lost. */
export const LOST: Entry = { id: "lost-", createdAt: 0, size: 0, content: NO_BYTES };

/** A whole message id, from its start and the message's position. */
export function numberedId(start: string, position: number): string {
  return start + position.toString(16).padStart(12, "0");
}

/** About how much room the entries take in a blob. */
export function bytesOf(entries: readonly Entry[]): number {
  return entries.reduce((sum, { content }) => sum + content.length + ENTRY_OVERHEAD_BYTES, 0);
}

/** The entries in order, in groups of a size that suits one blob. */
export function split(entries: readonly Entry[]): Entry[][] {
  const groups: Entry[][] = [];
  let bytes = Infinity;
  for (const entry of entries) {
    bytes += bytesOf([entry]);
    if (bytes > BLOB_BYTES) {
      groups.push([]);
      bytes = bytesOf([entry]);
    }
    groups.at(-1)!.push(entry);
  }
  return groups;
}

/** A blob's content: a line of JSON with every field but the contents, and then those. */
export function encodeEntries(entries: readonly Entry[]): Uint8Array {
  const rows = entries.map((
    e,
  ) => [e.content.length, e.id, e.sequence, e.createdAt, e.expiresAt, e.size, e.large, e.failure]);
  return concat([utf8(`${JSON.stringify(rows)}\n`), ...entries.map(({ content }) => content)]);
}

type Row = [number, string, number | null, number, number | null, number, Entry["large"] | null, DeadLetterInfo | null];

/** Reads what `encodeEntries` wrote. The contents are views of `bytes`. */
export function decodeEntries(bytes: Uint8Array): Entry[] {
  let offset = bytes.indexOf(10) + 1;
  const rows: Row[] = JSON.parse(new TextDecoder().decode(bytes.subarray(0, offset)));
  return rows.map(([length, id, sequence, createdAt, expiresAt, size, large, failure]) => {
    const content = bytes.subarray(offset, offset + length);
    offset += length;
    return {
      id,
      sequence: sequence ?? undefined,
      createdAt,
      expiresAt: expiresAt ?? undefined,
      size,
      large: large ?? undefined,
      failure: failure ?? undefined,
      content,
    };
  });
}
