import { NO_BYTES } from "../base/bytes/bytes.ts";
import { hasCode, StowlineError } from "../base/errors.ts";
import { createFile } from "../base/files/io.ts";
import type { Connection } from "./connection.ts";
import { openForWriting } from "./sqlite_database.ts";
import { migrate } from "./migrations.ts";
import type { StorePaths } from "./paths.ts";
import { scratchStore } from "./replacement.ts";
import { copyDatabase } from "./snapshot.ts";

/**
 * A passing copy of an older store's database, in today's format, so that today's queries can read what it holds.
 * The store itself is not changed, and a node of its own release may be running on it.
 */
export async function openMigratedCopy(paths: StorePaths, nowMs: number): Promise<{ reader: Connection } & Disposable> {
  using undo = new DisposableStack();
  const copy = undo.use(scratchStore(paths, "checking"));
  createFile(copy.database, NO_BYTES, 0o600);
  await copyDatabase(paths.database, copy.database);
  const reader = undo.use(openForWriting(copy.database, "relaxed"));
  try {
    migrate(reader, nowMs);
  } catch (cause) {
    if (!hasCode(cause, "store_full")) throw cause;
    const problem = `A store of an older format is checked on a copy, and ${paths.dir} has no room for one.`;
    throw new StowlineError("store_full", `${problem} Free some space.`, { cause });
  }
  const held = undo.move();
  return { reader, [Symbol.dispose]: () => held.dispose() };
}
