import { concat } from "../../base/bytes/bytes.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import type { Clock } from "../../base/time/clock.ts";
import { missingFileError, SEALED_BLOCK_BYTES } from "../../store/spool_file.ts";
import type { BlockWriter, SpoolMedium } from "../../store/spool_medium.ts";
import { postgresSql } from "./dialect.ts";
import type { PostgresReadSession } from "./read_session.ts";

const BLOCKS_A_ROW = 8;

const lockFile = postgresSql("SELECT pg_try_advisory_lock(hashtextextended(?, 0)) AS taken", ["text"], {
  taken: "int",
});
const unlockFile = postgresSql("SELECT pg_advisory_unlock(hashtextextended(?, 0))", ["text"]);
const selectLocked = postgresSql("SELECT is_running(hashtextextended(?, 0)) AS locked", ["text"], { locked: "int" });
const selectFile = postgresSql("SELECT 1 AS found FROM spool_files WHERE name = ?", ["text"], { found: "int" });
const insertBlocks = postgresSql("INSERT INTO spool_blocks SELECT name, ?2, ?3 FROM spool_files WHERE name = ?1", [
  "text",
  "int",
  "blob",
]);
const selectBlocks = postgresSql(
  "SELECT first, sealed FROM spool_blocks WHERE name = ? AND first <= ? ORDER BY first DESC LIMIT 1",
  ["text", "int"],
  { first: "int", sealed: "blob" },
);
const deleteBlocks = postgresSql("DELETE FROM spool_blocks WHERE name = ? AND first >= ?", ["text", "int"]);

/**
 * Spool files as rows of a few blocks each, which go when their file's row does. Only the file's one writer adds to
 * them, so it needs no turn, and holds up no other hub. Its lock goes with its connection.
 */
export class SpoolTable implements SpoolMedium {
  /** The files that this process writes, and the connection that holds each one's lock. */
  readonly #taken = new Map<string, object | undefined>();
  /** Frees room after the disk has refused a write. */
  onDiskFull: () => void = () => {};

  constructor(private readonly session: PostgresReadSession, private readonly clock: Clock) {}

  take(name: string): BlockWriter | undefined {
    if (this.#taken.has(name) || !this.session.get(lockFile, name)!.taken) return undefined;
    this.#taken.set(name, this.session.connection);
    let unsaved: Uint8Array[] = [];
    let saved = 0;
    const save = async (): Promise<void> => {
      if (unsaved.length > 0) this.#insert(name, saved, concat(unsaved));
      saved += unsaved.length;
      unsaved = [];
      await this.#letOthersRun();
    };
    return {
      async append(sealed): Promise<void> {
        if (unsaved.push(sealed) >= BLOCKS_A_ROW) await save();
      },
      truncate: (blockCount) =>
        Promise.try(() => {
          this.#requireLock(name);
          this.session.run(deleteBlocks, name, blockCount);
          saved = blockCount;
        }),
      sync: save,
      close: () => this.#release(name),
    };
  }

  async *blocks(name: string, first: number): AsyncGenerator<Uint8Array> {
    for (let index = first;; await this.#letOthersRun()) {
      const row = this.session.get(selectBlocks, name, index);
      if (!row && !this.isPresent(name)) throw missingFileError(name);
      let rest = row?.sealed.subarray((index - row.first) * SEALED_BLOCK_BYTES);
      if (!rest?.length) return;
      for (; rest.length > 0; rest = rest.subarray(SEALED_BLOCK_BYTES), index++) {
        yield rest.subarray(0, SEALED_BLOCK_BYTES);
      }
    }
  }

  discard(): void {}

  isPresent(name: string): boolean {
    return this.session.get(selectFile, name) !== undefined;
  }

  isBeingWritten(name: string): boolean {
    return this.#taken.has(name) || this.session.get(selectLocked, name)!.locked === 1;
  }

  reconcile(): string[] {
    return [];
  }

  #insert(name: string, first: number, sealed: Uint8Array): void {
    this.#requireLock(name);
    try {
      if (this.session.run(insertBlocks, name, first, sealed) === 0) throw missingFileError(name);
    } catch (error) {
      if (hasCode(error, "store_full")) this.onDiskFull();
      throw error;
    }
  }

  #holdsLock(name: string): boolean {
    return this.#taken.get(name) === this.session.connection;
  }

  #requireLock(name: string): void {
    if (this.#holdsLock(name)) return;
    throw new StowlineError("unavailable", "The cluster's database went away during a large message. Send it again.");
  }

  #release(name: string): void {
    try {
      if (this.#holdsLock(name)) this.session.get(unlockFile, name);
    } catch {
      // The lock has gone with the connection.
    }
    this.#taken.delete(name);
  }

  #letOthersRun(): Promise<void> {
    return new Promise((resolve) => this.clock.soon(resolve));
  }
}
