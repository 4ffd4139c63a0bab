import { dirname, join } from "node:path";

/** A folder's files at one instant, by their paths inside it. */
export type DiskImage = ReadonlyMap<string, Uint8Array>;

/** Reads a folder as a crash would leave it. SQLite rebuilds its shared memory, and the reserve holds only zeroes. */
export function readImage(folder: string): DiskImage {
  const image = new Map<string, Uint8Array>();
  const read = (inside: string): void => {
    for (const { name, isDirectory } of Deno.readDirSync(join(folder, inside))) {
      const path = join(inside, name);
      if (isDirectory) read(path);
      else if (name.endsWith(".reserve")) image.set(path, new Uint8Array(0));
      else if (!name.endsWith("-shm")) image.set(path, Deno.readFileSync(join(folder, path)));
    }
  };
  read("");
  return image;
}

/** Replaces whatever the folder holds. */
export function writeImage(folder: string, image: DiskImage): void {
  Deno.mkdirSync(folder, { recursive: true });
  Deno.removeSync(folder, { recursive: true });
  for (const [path, bytes] of image) {
    Deno.mkdirSync(dirname(join(folder, path)), { recursive: true });
    Deno.writeFileSync(join(folder, path), bytes, { mode: 0o600 });
  }
}
