import { sameBytes } from "../base/bytes/bytes.ts";
import { messageOf, StowlineError } from "../base/errors.ts";
import { statIfPresent } from "../base/files/io.ts";
import type { Config } from "../config/schema.ts";
import { pendingPath, promotePendingKey, readPendingKey } from "../crypto/key_file.ts";
import { loadMasterKey, loadOldMasterKey, type MasterKey, readKeyFile } from "../crypto/master_key.ts";
import type { KeyChoice } from "../store/keyring.ts";
import { StoreMarker } from "../store/marker.ts";
import { lockStore, openStore, requireStore, type Store, type StoreOptions } from "../store/open.ts";
import { type StorePaths, storePaths } from "../store/paths.ts";
import type { Runtime } from "./runtime.ts";

/** The files of the store that a config describes. */
export function pathsOf({ storage }: Config): StorePaths {
  return storePaths(storage.dir, storage.name);
}

/** What tells this node's store from a missing one or another. A cluster's hub has none: any empty folder serves it. */
export function markerOf(config: Config, { environment, isRehearsal }: Runtime): StoreMarker | undefined {
  if (config.cluster.key_file || isRehearsal) return undefined;
  // The one folder besides the data's in which the systemd unit may write.
  return new StoreMarker(config.path, pathsOf(config), environment("CACHE_DIRECTORY")?.split(":")[0]);
}

/** Throws for a hub on PostgreSQL, whose own folder holds no store that a command could work on. */
export function requireOwnStore({ cluster }: Config): void {
  if (!cluster.url) return;
  const advice = "Back it up and restore it with PostgreSQL's own tools.";
  throw new StowlineError("invalid_request", `This hub keeps everything in the cluster's database. ${advice}`);
}

/** Locks the store for a command that works on its files. Where there is none, it throws and creates nothing. */
export async function lockExistingStore(
  config: Config,
  runtime: Runtime,
  access: StoreOptions["access"],
): Promise<Disposable> {
  const paths = pathsOf(config);
  requireOwnStore(config);
  markerOf(config, runtime)?.requireNotMissing();
  if (!statIfPresent(paths.replacement)) requireStore(paths);
  return await lockStore({ paths, access, clock: runtime.clock, log: runtime.log });
}

/** The current key, and behind it those that the store may be under while a rotation is asked for or half done. */
export function configuredKeys({ storage }: Config, { environment }: Runtime): KeyChoice & Disposable {
  const masterKey = loadMasterKey(storage.key_file, environment);
  function* fallbackKeys(): Generator<MasterKey> {
    const { path } = masterKey;
    const pending = path && readPendingKey(path);
    if (pending) yield pending;
    // A rotation may have ended while this process waited for the lock.
    if (path) yield readKeyFile(path);
    const old = loadOldMasterKey(environment);
    if (old) yield old;
  }
  return { masterKey, fallbackKeys, [Symbol.dispose]: () => void masterKey.bytes.fill(0) };
}

/**
 * Opens the store that a config describes, with its own master key unless one is given, and zeroes that key. It creates
 * a store only for a node that has never had one.
 */
export async function openConfiguredStore(
  config: Config,
  runtime: Runtime,
  access: StoreOptions["access"],
  masterKey?: MasterKey,
): Promise<Store> {
  if (config.cluster.url) {
    masterKey?.bytes.fill(0);
    return await (await import("./postgres_store.ts")).openSharedStore(config, pathsOf(config), runtime, access);
  }
  const marker = markerOf(config, runtime);
  marker?.requireNotMissing();
  const store = await openOrCreateStore(config, runtime, access, masterKey);
  try {
    marker?.requireSame(store.keys);
    marker?.remember(store.keys, runtime.log);
  } catch (error) {
    await store.close();
    throw error;
  }
  return store;
}

/**
 * Opens whatever store is in `storage.dir`, or makes one. If only CA_MASTER_KEY_OLD opens it, a node rotates it first;
 * a command works under the old key, as the running node does.
 */
export async function openOrCreateStore(
  config: Config,
  runtime: Runtime,
  access: StoreOptions["access"],
  masterKey?: MasterKey,
): Promise<Store> {
  if (masterKey) return await openWith(config, runtime, access, { masterKey }).finally(() => masterKey.bytes.fill(0));
  using choice = configuredKeys(config, runtime);
  if (access === "node") checkKeysDiffer(choice.masterKey, runtime);
  const { store, underOldKey } = await openWithFallback(config, runtime, access, choice);
  if (!underOldKey) {
    if (access === "node") emptyWal(store);
    if (access === "node" && isRotationAsked(runtime)) {
      runtime.log.warn("the store is under the current key; CA_MASTER_KEY_OLD is no longer needed, so unset it");
    }
    return store;
  }
  if (access !== "node") {
    runtime.log.warn("the store is still under CA_MASTER_KEY_OLD; the node rotates it at its next start");
    return store;
  }
  await store.close();
  await rotateAtStart(config, runtime, choice);
  return await openWith(config, runtime, access, choice);
}

/** Finishes a rotation by hand that was cut short between its commit and the renaming of its key file. */
export async function openWithFallback(
  config: Config,
  runtime: Runtime,
  access: StoreOptions["access"],
  choice: KeyChoice,
): Promise<{ store: Store; underOldKey: boolean }> {
  const { source, path } = choice.masterKey;
  const store = await openWith(config, runtime, access, choice);
  if (store.keySource === source) return { store, underOldKey: false };
  if (!path || store.keySource !== pendingPath(path)) return { store, underOldKey: true };
  try {
    promotePendingKey(path);
    runtime.log.warn("finished a key rotation that was cut short; the key file now holds the new key", { path });
  } catch (error) {
    runtime.log.warn("the store's key is in the .pending file; rename it to the key file", {
      path,
      error: messageOf(error),
    });
  }
  return { store, underOldKey: false };
}

/** True if the environment names a previous key. */
export function isRotationAsked({ environment }: Runtime): boolean {
  return Boolean(environment("CA_MASTER_KEY_OLD") || environment("CA_MASTER_KEY_OLD_FILE"));
}

/** Throws if the previous key is the same as the current one. */
export function checkKeysDiffer(current: MasterKey, { environment }: Runtime): void {
  let old: MasterKey | undefined;
  try {
    old = loadOldMasterKey(environment);
  } catch {
    // Its file may be gone once it has served. If the key is needed, opening the store says what is wrong with it.
  }
  const identical = old && sameBytes(old.bytes, current.bytes);
  old?.bytes.fill(0);
  if (!identical) return;
  throw new StowlineError(
    "bad_key",
    `The old key in ${old!.source} is identical to the current one in ${current.source}. ` +
      "Put a new key from `stowline key generate` there, or unset CA_MASTER_KEY_OLD.",
  );
}

// A rotation that was killed just after its commit has left the old salt in the files.
function emptyWal({ db }: Store): void {
  try {
    db.space.checkpoint();
  } catch {
    // The disk is full, and the node has to start so that messages can leave.
  }
}

async function rotateAtStart(config: Config, runtime: Runtime, choice: KeyChoice): Promise<void> {
  const { rotateStore } = await import("./rotation.ts");
  const { store, underOldKey } = await openWithFallback(config, runtime, "alone", choice);
  try {
    if (!underOldKey) return;
    const progress = (done: number, total: number): void => runtime.log.info("rotating the key", { done, total });
    rotateStore(store, config, runtime, { newKey: choice.masterKey.bytes, actor: "node", progress });
  } finally {
    await store.close();
  }
}

function openWith(
  config: Config,
  { clock, log }: Runtime,
  access: StoreOptions["access"],
  { masterKey, fallbackKeys }: KeyChoice,
): Promise<Store> {
  const { durability, upgrade, max_bytes: maxBytes } = config.storage;
  const paths = pathsOf(config);
  return openStore({ paths, durability, upgrade, maxBytes, clock, log, access, masterKey, fallbackKeys });
}
