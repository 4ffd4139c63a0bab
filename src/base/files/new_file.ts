import { basename, dirname, join } from "node:path";
import { randomBytes } from "../bytes/bytes.ts";
import { errnoOf } from "../errors.ts";
import { removeIfPresent, syncFolder, writeAllAsync } from "./io.ts";

/** Streams into a file that appears whole and synced, or not at all, and replaces none. Throws `EEXIST` if one is there. */
export async function writeNewFile<T>(
  path: string,
  fill: (write: (bytes: Uint8Array) => Promise<void>) => Promise<T>,
): Promise<T> {
  const draft = join(dirname(path), `.${basename(path).slice(0, 40)}.${randomBytes(4).toHex()}.partial`);
  let result: T;
  using cleanUp = new DisposableStack();
  {
    using file = await Deno.open(draft, { write: true, createNew: true });
    cleanUp.defer(() => removeIfPresent(draft));
    result = await fill((bytes) => writeAllAsync(file, bytes));
    await file.sync();
  }
  try {
    Deno.linkSync(draft, path);
  } catch (error) {
    if (errnoOf(error) === "EEXIST") throw error;
    // FAT has no links, and a rename replaces what it finds, so the name is claimed first.
    Deno.openSync(path, { write: true, createNew: true }).close();
    Deno.renameSync(draft, path);
  }
  cleanUp.dispose();
  try {
    syncFolder(dirname(path));
  } catch (error) {
    // Some network file systems cannot sync a folder.
    if (errnoOf(error) !== "EINVAL") throw error;
  }
  return result;
}
