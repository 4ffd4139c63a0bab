import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

/** The size of every file under a folder, as `du --apparent-size` would add it up. */
export function bytesUnder(dir: string) {
  const entries = readdirSync(dir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  return entries.reduce((sum, entry) => {
    try {
      return sum + Deno.statSync(join(entry.parentPath, entry.name)).size;
    } catch {
      return sum;
    }
  }, 0);
}

export function flipByte(path: string, offset: number) {
  const bytes = Deno.readFileSync(path);
  bytes[offset] ^= 1;
  Deno.writeFileSync(path, bytes);
}

/** The files under a folder that hold this text in the clear. */
export function filesHolding(dir: string, text: string) {
  const entries = readdirSync(dir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  return entries.filter(({ parentPath, name }) => readFileSync(join(parentPath, name)).includes(text)).map(({ name }) =>
    name
  );
}
