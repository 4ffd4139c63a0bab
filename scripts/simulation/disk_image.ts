import { existsSync } from "node:fs";
import { dirname, join } from "node:path";

/** Both copies of the header of SQLite's shared memory, and its checkpoint record. */
const WAL_INDEX_HEADER_BYTES = 136;

/** A folder's files at one instant, by their paths inside it. A number is the length of a file of zeroes. */
export type DiskImage = ReadonlyMap<string, Uint8Array | number>;

/** Reads a folder as a crash would leave it. SQLite rebuilds its shared memory, and the reserve holds only zeroes. */
export function readImage(folder: string): DiskImage {
  const image = new Map<string, Uint8Array | number>();
  for (const path of filesIn(folder)) {
    if (path.endsWith(".reserve")) image.set(path, Deno.statSync(join(folder, path)).size);
    else if (!path.endsWith("-shm")) image.set(path, Deno.readFileSync(join(folder, path)));
  }
  return image;
}

/**
 * Replaces whatever the folder holds. SQLite's files are overwritten in place, since connections to them are kept. With
 * its shared memory wiped, SQLite recovers from the WAL as it does after a crash.
 */
export function writeImage(folder: string, image: DiskImage): void {
  const present = existsSync(folder) ? filesIn(folder) : [];
  for (const path of present.filter((path) => !image.has(path))) {
    const file = join(folder, path);
    if (path.endsWith("-shm")) overwrite(file, new Uint8Array(WAL_INDEX_HEADER_BYTES));
    else if (path.endsWith("-wal")) Deno.truncateSync(file);
    else Deno.removeSync(file);
  }
  for (const [path, content] of image) {
    const file = join(folder, path);
    if (!present.includes(path)) Deno.mkdirSync(dirname(file), { recursive: true });
    if (typeof content === "number") overwrite(file, new Uint8Array(0), content);
    else overwrite(file, content, content.length);
  }
}

/** Writes at the start of a file. Without a `length`, the rest stays. */
function overwrite(path: string, bytes: Uint8Array, length?: number): void {
  using file = Deno.openSync(path, { write: true, create: true, mode: 0o600 });
  for (let written = 0; written < bytes.length;) written += file.writeSync(bytes.subarray(written));
  if (length !== undefined) file.truncateSync(length);
}

function filesIn(folder: string, inside = ""): string[] {
  return [...Deno.readDirSync(join(folder, inside))].flatMap(({ name, isDirectory }) =>
    isDirectory ? filesIn(folder, join(inside, name)) : [join(inside, name)]
  );
}
