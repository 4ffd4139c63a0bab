import { join } from "node:path";
import { errnoOf } from "../base/errors.ts";
import { readFull, removeIfPresent, statIfPresent, syncFolder, writeAllAsync } from "../base/files/io.ts";
import { isHeld, tryLock } from "./lock.ts";
import { missingFileError, rethrowFull, SEALED_BLOCK_BYTES } from "./spool_file.ts";
import type { BlockWriter, SpoolMedium } from "./spool_medium.ts";
import { sql, type Transaction } from "./sql.ts";

const FILE_NAME = /^[0-9a-f]{32}$/;

const unconfirmAll = sql("UPDATE spool_files SET confirmed = 0", []);
const confirm = sql("UPDATE spool_files SET confirmed = 1 WHERE name = ?", ["text"]);
const selectUnconfirmed = sql("SELECT name FROM spool_files WHERE confirmed = 0 AND owned = 1", [], { name: "text" });

/** Spool files as files. A writer holds its file's lock. */
export class SpoolFolder implements SpoolMedium {
  constructor(private readonly dir: string) {}

  take(name: string): BlockWriter | undefined {
    const file = tryLock(this.#pathOf(name), "exclusive");
    return file && {
      append: (sealed) => writeAllAsync(file, sealed).catch(rethrowFull),
      async truncate(blockCount): Promise<void> {
        await file.truncate(blockCount * SEALED_BLOCK_BYTES);
        await file.seek(0, Deno.SeekMode.End);
      },
      sync: () => file.sync().then(() => syncFolder(this.dir), rethrowFull),
      close: () => file.close(),
    };
  }

  async *blocks(name: string, first: number): AsyncGenerator<Uint8Array> {
    using file = await Deno.open(this.#pathOf(name)).catch((cause) => {
      throw errnoOf(cause) === "ENOENT" ? missingFileError(name, cause) : cause;
    });
    const buffer = new Uint8Array(SEALED_BLOCK_BYTES);
    await file.seek(first * SEALED_BLOCK_BYTES, Deno.SeekMode.Start);
    for (let block = await readFull(file, buffer); block.length > 0; block = await readFull(file, buffer)) yield block;
  }

  discard(name: string): void {
    removeIfPresent(this.#pathOf(name));
  }

  isPresent(name: string): boolean {
    return statIfPresent(this.#pathOf(name)) !== undefined;
  }

  isBeingWritten(name: string): boolean {
    return this.isPresent(name) && isHeld(this.#pathOf(name));
  }

  reconcile(tx: Transaction): string[] {
    tx.run(unconfirmAll);
    for (const { name, isFile } of Deno.readDirSync(this.dir)) {
      if (!isFile || tx.run(confirm, name) > 0) continue;
      if (FILE_NAME.test(name) && !this.isBeingWritten(name)) this.discard(name);
    }
    return tx.all(selectUnconfirmed).map(({ name }) => name);
  }

  #pathOf(name: string): string {
    return join(this.dir, name);
  }
}
