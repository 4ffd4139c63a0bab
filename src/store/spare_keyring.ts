// One damaged bit in the keyring would cost every message, so a copy of it lies beside the database. Like the keyring,
// it is useless without the master key.
import { concat, sameBytes } from "../base/bytes/bytes.ts";
import { statIfPresent, writeAll } from "../base/files/io.ts";
import { shareOwner } from "../base/files/ownership.ts";
import type { Keyring } from "../crypto/keys.ts";
import type { StorePaths } from "./paths.ts";

const VERSION_BYTES = 4;
const SALT_BYTES = 32;

/** Brings the copy up to date. It writes in place, so that an old salt does not stay on the disk. */
export function keepSpareKeyring({ spareKeyring: path }: StorePaths, keyring: Keyring): void {
  const bytes = concat([new Uint8Array(VERSION_BYTES), keyring.salt, keyring.sealedSecret]);
  new DataView(bytes.buffer).setUint32(0, keyring.version);
  try {
    if (statIfPresent(path) && sameBytes(Deno.readFileSync(path), bytes)) return;
    using file = Deno.openSync(path, { write: true, create: true, mode: 0o600 });
    shareOwner(path);
    writeAll(file, bytes);
    file.truncateSync(bytes.length);
    file.syncSync();
  } catch {
    // The disk is full. The store has to open all the same, and the next opening tries again.
  }
}

/** The copy, unless `stored` is another keyring altogether and not a damaged form of it. */
export function readSpareKeyring({ spareKeyring: path }: StorePaths, stored: Keyring | undefined): Keyring | undefined {
  const bytes = statIfPresent(path) && Deno.readFileSync(path);
  if (!bytes || bytes.length <= VERSION_BYTES + SALT_BYTES) return undefined;
  const salt = bytes.subarray(VERSION_BYTES, VERSION_BYTES + SALT_BYTES);
  const sealedSecret = bytes.subarray(VERSION_BYTES + SALT_BYTES);
  if (stored && !sameBytes(stored.salt, salt) && !sameBytes(stored.sealedSecret, sealedSecret)) return undefined;
  return { version: new DataView(bytes.buffer, bytes.byteOffset).getUint32(0), salt, sealedSecret };
}
