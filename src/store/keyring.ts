import type { Keyring } from "../crypto/keys.ts";
import { hasTable } from "./migrations.ts";
import { type Reader, sql, type Transaction } from "./sql.ts";

const selectKeyring = sql("SELECT version, salt, sealed_secret AS sealedSecret FROM keyring", [], {
  version: "int",
  salt: "blob",
  sealedSecret: "blob",
});
const upsertKeyring = sql(
  `INSERT INTO keyring VALUES (1, ?, ?, ?)
   ON CONFLICT DO UPDATE SET version = excluded.version, salt = excluded.salt, sealed_secret = excluded.sealed_secret`,
  ["int", "blob", "blob"],
);

/** Undefined for a store that has never had a key. */
export function readKeyring(reader: Reader): Keyring | undefined {
  return hasTable(reader, "keyring") ? reader.get(selectKeyring) : undefined;
}

export function writeKeyring(tx: Transaction, { version, salt, sealedSecret }: Keyring): void {
  tx.run(upsertKeyring, version, salt, sealedSecret);
}
