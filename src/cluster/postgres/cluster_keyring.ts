import { hasCode, StowlineError } from "../../base/errors.ts";
import { readTextFile } from "../../base/text/text.ts";
import { Keys } from "../../crypto/keys.ts";
import { type MasterKey, parseMasterKey } from "../../crypto/master_key.ts";
import type { Database } from "../../store/database.ts";
import { selectKeyring, type Unlocked, unlockKeyring, writeKeyring } from "../../store/keyring.ts";

/** The keys in `cluster.key_file`, which has one a line and the newest last. Here the newest comes first. */
export function readClusterKeys(path: string): MasterKey[] {
  const advice = "Copy it from another hub, or for a new cluster make one with `stowline key generate`.";
  const lines = readTextFile(path, "bad_key", advice).trim().split(/\s+/);
  return lines.map((line) => ({ bytes: parseMasterKey(line, path), source: path, path })).reverse();
}

/** The cluster's keys. Any key in the file may open them, and the newest seals those of a new cluster. */
export async function openClusterKeyring(db: Database, keyFile: string): Promise<Unlocked> {
  const [masterKey, ...older] = readClusterKeys(keyFile) as [MasterKey, ...MasterKey[]];
  try {
    const keyring = db.reader.get(selectKeyring) ?? await db.write((tx) => {
      // Another hub may have got there first.
      if (!tx.get(selectKeyring)) writeKeyring(tx, Keys.create(masterKey.bytes).keyring);
      return tx.get(selectKeyring)!;
    });
    return unlockKeyring(keyring, { masterKey, fallbackKeys: () => older }, "the cluster");
  } catch (cause) {
    if (!hasCode(cause, "bad_key")) throw cause;
    const advice = "Copy the file from a hub that works, or for another fleet set another cluster.name.";
    throw new StowlineError("bad_key", `No key in ${keyFile} opens the cluster's keyring. ${advice}`, { cause });
  } finally {
    for (const { bytes } of [masterKey, ...older]) bytes.fill(0);
  }
}
