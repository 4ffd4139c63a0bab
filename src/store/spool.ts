import { concat, MIB, NO_BYTES, randomBytes } from "../base/bytes/bytes.ts";
import type { LargePayload, PayloadDigest } from "../base/message/delivery.ts";
import { StoreError } from "../base/errors.ts";
import type { Cipher } from "../crypto/cipher.ts";
import type { Database } from "./database.ts";
import { missingFileError, readSpoolFile, rethrowFull, sealedSize, SpoolFileWriter } from "./spool_file.ts";
import type { BlockWriter, SpoolMedium } from "./spool_medium.ts";
import { type Reader, sql, type Transaction } from "./sql.ts";

const KEY_BYTES = 32;
// A payload of unknown length takes its share of the quota in steps.
const RESERVATION_STEP_BYTES = 2 * MIB;

const insertFile = sql("INSERT INTO spool_files (name, reserved_bytes, sealed) VALUES (?, ?, ?)", [
  "text",
  "int",
  "blob",
]);
const selectFile = sql("SELECT size, reserved_bytes, sealed FROM spool_files WHERE name = ?", ["text"], {
  size: "int",
  reserved_bytes: "int",
  sealed: "blob",
});
const updateReserved = sql("UPDATE spool_files SET reserved_bytes = ? WHERE name = ?", ["int", "text"]);
const updateOwned = sql("UPDATE spool_files SET owned = 1 WHERE name = ?", ["text"]);
const updateFinished = sql(
  "UPDATE spool_files SET owned = 1, size = ?, reserved_bytes = ?, sealed = ? WHERE name = ?",
  ["int", "int", "blob", "text"],
);
const deleteFile = sql("DELETE FROM spool_files WHERE name = ?", ["text"]);
const deleteUnowned = sql("DELETE FROM spool_files WHERE name = ? AND owned = 0", ["text"]);

/** A row's sealed value is its file's key, followed by the payload's hash once the file is whole. */
export function spoolIdentity(name: string): string {
  return `spool_files/${name}`;
}

/** Throws `store_full` unless a file may grow by this much. */
export type RoomCheck = (tx: Transaction, bytes: number) => void;

/** A spool file being written. `close` it in every case: unless a transaction took it over, that removes it. */
export interface SpoolDraft {
  readonly name: string;
  readonly size: number;
  write(bytes: Uint8Array): Promise<void>;
  /** Makes the file durable. */
  finish(): Promise<PayloadDigest>;
  /** What the finished file holds. */
  read(): AsyncIterable<Uint8Array>;
  /** Keeps the unfinished file for `resume`. */
  keep(tx: Transaction): void;
  /** Hands the finished file to the message that this transaction adds. */
  attach(tx: Transaction, digest: PayloadDigest): void;
  close(): Promise<void>;
}

/** Large payloads, as files that are each sealed under a key of their own. A rotation re-seals only those keys. */
export class Spool {
  constructor(private readonly db: Database, private readonly cipher: Cipher, readonly medium: SpoolMedium) {}

  /** Throws `store_full` before the first byte if `expectedBytes` do not fit. */
  async create(expectedBytes: number, admit: RoomCheck): Promise<SpoolDraft> {
    const name = randomBytes(16).toHex();
    const key = randomBytes(KEY_BYTES);
    const reservedBytes = sealedSize(expectedBytes);
    let file: BlockWriter | undefined;
    try {
      // Created and locked inside the transaction, so that recovery never sees the file without its lock.
      await this.db.write((tx) => {
        admit(tx, reservedBytes);
        file ??= this.medium.take(name);
        tx.run(insertFile, name, reservedBytes, this.cipher.seal(key, spoolIdentity(name)));
      });
    } catch (error) {
      file?.close();
      this.medium.discard(name);
      rethrowFull(error);
    }
    return this.#draft(name, key, new SpoolFileWriter(file!, name, key), reservedBytes, admit);
  }

  /** Undefined while another writer has the file. */
  async resume(name: string, admit: RoomCheck): Promise<SpoolDraft | undefined> {
    const { key, reservedBytes } = this.#describe(this.db.reader, name);
    const file = this.medium.take(name);
    if (!file) return undefined;
    const writer = new SpoolFileWriter(file, name, key);
    try {
      await writer.resume(this.medium);
    } catch (error) {
      writer.close();
      throw error;
    }
    return this.#draft(name, key, writer, reservedBytes, admit);
  }

  open(reader: Reader, name: string): LargePayload {
    const { key, sha256, size } = this.#describe(reader, name);
    return { size, sha256, read: (offset) => readSpoolFile(this.medium, name, key, size, offset) };
  }

  /** The file goes once the transaction has committed. */
  remove(tx: Transaction, name: string): void {
    tx.run(deleteFile, name);
    tx.afterCommit(() => this.medium.discard(name));
  }

  isPresent(name: string): boolean {
    return this.medium.isPresent(name);
  }

  /** By any process. */
  isBeingWritten(name: string): boolean {
    return this.medium.isBeingWritten(name);
  }

  #describe(reader: Reader, name: string): PayloadDigest & { key: Uint8Array; reservedBytes: number } {
    const row = reader.get(selectFile, name);
    if (!row) throw missingFileError(name);
    const plain = this.cipher.open(row.sealed, spoolIdentity(name));
    const sha256 = plain.length > KEY_BYTES ? plain.subarray(KEY_BYTES) : NO_BYTES;
    return { key: plain.subarray(0, KEY_BYTES), sha256, size: row.size, reservedBytes: row.reserved_bytes };
  }

  #draft(name: string, key: Uint8Array, writer: SpoolFileWriter, reservedBytes: number, admit: RoomCheck): SpoolDraft {
    const { db } = this;
    const reserveMore = async (neededBytes: number): Promise<void> => {
      const bytes = neededBytes + RESERVATION_STEP_BYTES;
      await db.write((tx) => {
        admit(tx, bytes - reservedBytes);
        tx.run(updateReserved, bytes, name);
      });
      reservedBytes = bytes;
    };
    return {
      name,
      get size(): number {
        return writer.size;
      },
      write: async (bytes) => {
        const neededBytes = sealedSize(writer.size + bytes.length);
        if (neededBytes > reservedBytes) await reserveMore(neededBytes);
        await writer.write(bytes);
      },
      finish: async () => {
        const sha256 = await writer.finish();
        return { size: writer.size, sha256 };
      },
      read: () => readSpoolFile(this.medium, name, key, writer.size),
      keep: (tx) => void tx.run(updateOwned, name),
      attach: (tx, { size, sha256 }) => {
        const sealed = this.cipher.seal(concat([key, sha256]), spoolIdentity(name));
        if (tx.run(updateFinished, size, sealedSize(size), sealed, name) === 0) {
          throw new StoreError("not_found", `Spool file ${name} was removed while it was being written.`);
        }
      },
      close: async () => {
        writer.close();
        // If this fails too, the next sweep finds the file unowned and unlocked.
        await db.write((tx) => {
          if (tx.run(deleteUnowned, name) > 0) this.medium.discard(name);
        }).catch(() => {});
      },
    };
  }
}
