// Replacing a key file: the new key is on disk before any data needs it, and takes the file's name only afterwards.
import { dirname } from "node:path";
import { randomBytes, sameBytes } from "../base/bytes/bytes.ts";
import { errnoOf, hasCode, messageOf, StowlineError } from "../base/errors.ts";
import { createFile, removeIfPresent, statIfPresent, syncFolder } from "../base/files/io.ts";
import { shareOwner } from "../base/files/ownership.ts";
import { type MasterKey, readKeyFile } from "./master_key.ts";

/** Beside the real file, so that a key file which is a link stays one. */
export function pendingPath(keyFile: string): string {
  return `${Deno.realPathSync(keyFile)}.pending`;
}

/** The key of a rotation that may have been cut short after its commit. */
export function readPendingKey(keyFile: string): MasterKey | undefined {
  return readIfWhole(pendingPath(keyFile));
}

/** Writes the next key, and a copy of the current one for the backups made under it. Returns the copy's path. */
export function prepareKeyFiles(keyFile: string, version: number, next: Uint8Array): string {
  const current = readKeyFile(keyFile).bytes;
  let copy = `${Deno.realPathSync(keyFile)}.v${version}`;
  try {
    const earlier = readIfWhole(copy)?.bytes;
    if (!earlier || !sameBytes(earlier, current)) {
      // After a restore, a version can come round again with another key.
      if (statIfPresent(copy)) copy += `-${randomBytes(4).toHex()}`;
      createLike(keyFile, copy, current);
    }
    removeIfPresent(pendingPath(keyFile));
    createLike(keyFile, pendingPath(keyFile), next);
    return copy;
  } catch (cause) {
    throw new StowlineError(
      "bad_key",
      `No new key can be written beside ${keyFile} (${errnoOf(cause) ?? messageOf(cause)}), so nothing was changed. ` +
        "Put the new key in place yourself, and set CA_MASTER_KEY_OLD to the previous one.",
      { cause },
    );
  } finally {
    current.fill(0);
  }
}

/** Gives the pending key the key file's name, durably. */
export function promotePendingKey(keyFile: string): void {
  const path = Deno.realPathSync(keyFile);
  try {
    Deno.renameSync(pendingPath(keyFile), path);
  } catch (error) {
    // Another process was quicker.
    if (errnoOf(error) !== "ENOENT") throw error;
  }
  syncFolder(dirname(path));
}

// A rotation under sudo must leave a key that the service's user can read.
function createLike(model: string, path: string, key: Uint8Array): void {
  const groupOnly = (Deno.statSync(model).mode! & 0o044) === 0o040;
  createFile(path, `${key.toHex()}\n`, groupOnly ? 0o640 : 0o600);
  shareOwner(path, model);
}

function readIfWhole(path: string): MasterKey | undefined {
  try {
    return readKeyFile(path);
  } catch (error) {
    if (hasCode(error, "bad_key")) return undefined;
    throw error;
  }
}
