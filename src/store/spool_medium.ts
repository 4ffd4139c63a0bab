// Where the sealed blocks of spool files lie: in a folder, or in a table that several hubs share.
import type { Transaction } from "./sql.ts";

/** The one writer of a spool file. While it is open, recovery leaves the file alone. */
export interface BlockWriter {
  append(sealed: Uint8Array): Promise<void>;
  /** Keeps only the first blocks. */
  truncate(blockCount: number): Promise<void>;
  /** Makes the file durable. */
  sync(): Promise<void>;
  close(): void;
}

/** Holds blocks, and knows nothing of their keys. */
export interface SpoolMedium {
  /** Opens a file, or creates it. Undefined while another writer has it. */
  take(name: string): BlockWriter | undefined;
  /** The blocks from this index on. Each is good until the next is asked for. */
  blocks(name: string, first: number): AsyncIterable<Uint8Array>;
  /** Removes a file whose row is gone, or has never been committed. */
  discard(name: string): void;
  isPresent(name: string): boolean;
  /** By any process. */
  isBeingWritten(name: string): boolean;
  /** Matches rows with files at start-up. Returns the owned files that are gone. */
  reconcile(tx: Transaction): string[];
}
