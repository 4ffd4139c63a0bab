import { sameBytes } from "../../base/bytes/bytes.ts";
import { hasCode, messageOf, StowlineError } from "../../base/errors.ts";
import { readTextFile } from "../../base/text/text.ts";
import { type Keyring, Keys } from "../../crypto/keys.ts";
import { type MasterKey, parseMasterKey } from "../../crypto/master_key.ts";
import type { Database } from "../../store/database.ts";
import { selectKeyring, type Unlocked, unlockKeyring, writeKeyring } from "../../store/keyring.ts";
import type { Transaction } from "../../store/sql.ts";
import { postgresSql } from "./dialect.ts";

const selectBothKeys = postgresSql(
  `SELECT version, salt, sealed_secret AS "sealedSecret", (SELECT sealed_root FROM former_key) AS former FROM keyring`,
  [],
  { version: "int", salt: "blob", sealedSecret: "blob", former: "blob?" },
);
const deleteFormer = postgresSql("DELETE FROM former_key", []);
const insertFormer = postgresSql("INSERT INTO former_key VALUES (?)", ["blob"]);
/** Makes the running hubs look at the keyring. */
export const wakeHubs = postgresSql("UPDATE topics SET version = version + 1 WHERE name = 'credentials'", []);

/** Lends the last key in `cluster.key_file`, which has one a line, and then the others, the newest first. */
export function withNewestKey<T>(path: string, use: (newest: MasterKey, older: MasterKey[]) => T): T {
  const advice = "Copy it from another hub, or for a new cluster make one with `stowline key generate`.";
  const lines = readTextFile(path, "bad_key", advice).trim().split(/\s+/);
  const keys = lines.map((line) => ({ bytes: parseMasterKey(line, path), source: path, path })).reverse();
  try {
    return use(keys[0]!, keys.slice(1));
  } finally {
    for (const { bytes } of keys) bytes.fill(0);
  }
}

/** The cluster's current keys. Any key in the file may open them, and the newest seals those of a new cluster. */
export async function openClusterKeyring(db: Database, keyFile: string): Promise<Unlocked> {
  const keyring = db.reader.get(selectKeyring) ?? await db.write((tx) => {
    // Another hub may have got there first.
    if (!tx.get(selectKeyring)) writeKeyring(tx, withNewestKey(keyFile, ({ bytes }) => Keys.create(bytes).keyring));
    return tx.get(selectKeyring)!;
  });
  return unlockWith(keyFile, keyring);
}

/** Makes `next` the cluster's keys. What was sealed under `former` goes on opening. */
export function changeKeyring(tx: Transaction, former: Keys, next: Keys): void {
  writeKeyring(tx, next.keyring);
  tx.run(deleteFormer);
  tx.run(insertFormer, former.sealRootUnder(next));
}

/**
 * Keeps `keys` the same as the cluster's keyring. A hub whose key file lacks a new key neither writes nor takes a value
 * for damaged, until the key is there. The function that it returns tells whether that is so now, and `show` hears
 * it after each look.
 */
export function followKeyring(
  db: Database,
  keys: Keys,
  keyFile: string,
  show: (lacksKey: boolean) => void,
): () => boolean {
  let failure: StowlineError | undefined;
  const takeUp = ({ former, ...keyring }: Keyring & { former: Uint8Array | null }): void => {
    try {
      keys.become(unlockWith(keyFile, keyring).keys, former);
      failure = undefined;
    } catch (cause) {
      failure = new StowlineError("unavailable", `The cluster's key has changed. ${messageOf(cause)}`, { cause });
      throw failure;
    }
  };
  takeUp(db.reader.get(selectBothKeys)!);
  // Only forward, since this may be asked in a snapshot from before a rotation.
  keys.catchUp = () => {
    const stored = db.reader.get(selectBothKeys)!;
    if (stored.version > keys.keyring.version) takeUp(stored);
  };
  const follow = (): void => {
    const stored = db.reader.get(selectBothKeys)!;
    try {
      if (sameBytes(stored.salt, keys.keyring.salt)) failure = undefined;
      else takeUp(stored);
    } finally {
      show(failure !== undefined);
    }
  };
  db.watcher.listen("credentials", follow);
  db.writer.beforeCommit.add(() => {
    if (failure) throw failure;
  });
  return () => {
    try {
      // A hub that is not ready gets no request that would make it read the file again.
      if (failure) follow();
    } catch {
      // The key is still missing, or the database is away.
    }
    return failure !== undefined;
  };
}

function unlockWith(keyFile: string, keyring: Keyring): Unlocked {
  return withNewestKey(keyFile, (masterKey, older) => {
    try {
      return unlockKeyring(keyring, { masterKey, fallbackKeys: () => older }, "the cluster");
    } catch (cause) {
      if (!hasCode(cause, "bad_key")) throw cause;
      const advice = "Copy the file from a hub that works, or for another fleet set another cluster.name.";
      throw new StowlineError("bad_key", `No key in ${keyFile} opens the cluster's keyring. ${advice}`, { cause });
    }
  });
}
