import { hasCode, StowlineError } from "../base/errors.ts";
import { type Keyring, Keys } from "../crypto/keys.ts";
import type { MasterKey } from "../crypto/master_key.ts";
import { hasTable } from "./migrations.ts";
import { type Reader, sql, type Transaction } from "./sql.ts";

/** The keyring, in a store that has the table. */
export const selectKeyring = sql("SELECT version, salt, sealed_secret AS sealedSecret FROM keyring", [], {
  version: "int",
  salt: "blob",
  sealedSecret: "blob",
});
const upsertKeyring = sql(
  `INSERT INTO keyring VALUES (1, ?, ?, ?)
   ON CONFLICT DO UPDATE SET version = excluded.version, salt = excluded.salt, sealed_secret = excluded.sealed_secret`,
  ["int", "blob", "blob"],
);

/** The store's keyring. Undefined for a store that has never had a key. */
export function readKeyring(reader: Reader): Keyring | undefined {
  return hasTable(reader, "keyring") ? reader.get(selectKeyring) : undefined;
}

export function writeKeyring(tx: Transaction, { version, salt, sealedSecret }: Keyring): void {
  tx.run(upsertKeyring, version, salt, sealedSecret);
}

/** The master keys that may open a store. */
export interface KeyChoice {
  readonly masterKey: MasterKey;
  /** Loaded and tried in turn, only if `masterKey` does not open the store. Each is zeroed after its try. */
  readonly fallbackKeys?: () => Iterable<MasterKey>;
}

/** A store's keys, and where the master key came from that opened them. */
export interface Unlocked {
  readonly keys: Keys;
  readonly keySource: string;
}

/** The store's keys. Undefined if it has never had any. Throws `bad_key` if none of the keys opens it. */
export function unlock(reader: Reader, choice: KeyChoice, name: string): Unlocked | undefined {
  const keyring = readKeyring(reader);
  return keyring && unlockKeyring(keyring, choice, name);
}

/** Throws `bad_key` if none of the keys opens the keyring. */
export function unlockKeyring(keyring: Keyring, { masterKey, fallbackKeys }: KeyChoice, name: string): Unlocked {
  const first = tryKey(masterKey, keyring);
  if (first) return first;
  let last = masterKey;
  for (last of fallbackKeys?.() ?? []) {
    const unlocked = tryKey(last, keyring);
    last.bytes.fill(0);
    if (unlocked) return unlocked;
  }
  const advice = last.source === masterKey.source
    ? "If the key was changed, set CA_MASTER_KEY_OLD to the previous one."
    : `Nor does the one in ${last.source}. Find the key that it was last sealed under.`;
  throw new StowlineError("bad_key", `The key in ${masterKey.source} does not open ${name}. ${advice}`);
}

/** True if this is the keyring's master key, and the keyring is whole. */
export function opensKeyring(masterKey: MasterKey, keyring: Keyring): boolean {
  const unlocked = tryKey(masterKey, keyring);
  unlocked?.keys.destroy();
  return unlocked !== undefined;
}

function tryKey({ bytes, source }: MasterKey, keyring: Keyring): Unlocked | undefined {
  try {
    return { keys: new Keys(bytes, keyring), keySource: source };
  } catch (error) {
    if (hasCode(error, "decryption")) return undefined;
    throw error;
  }
}
