import type { Config } from "../config/schema.ts";
import { loadMasterKey, type MasterKey } from "../crypto/master_key.ts";
import { openStore, type Store, type StoreOptions } from "../store/open.ts";
import { storePaths } from "../store/paths.ts";
import type { Runtime } from "./runtime.ts";

/** Opens the store that a config describes, with its own master key unless one is given, and zeroes that key. */
export async function openConfiguredStore(
  { storage }: Config,
  { clock, log, environment }: Runtime,
  access: StoreOptions["access"],
  masterKey: MasterKey = loadMasterKey(storage.key_file, environment),
): Promise<Store> {
  const { durability, upgrade, max_bytes: maxBytes } = storage;
  try {
    return await openStore({
      paths: storePaths(storage.dir, storage.name),
      durability,
      upgrade,
      maxBytes,
      clock,
      log,
      access,
      masterKey,
    });
  } finally {
    masterKey.bytes.fill(0);
  }
}
