import { randomBytes, sameBytes } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import type { Config } from "../../config/schema.ts";
import { prepareKeyFiles, promotePendingKey } from "../../crypto/key_file.ts";
import { requireStore } from "../../store/open.ts";
import type { Rotation, RotationOptions } from "../../vault/rotation.ts";
import { rotateStore } from "../../app/rotation.ts";
import type { Runtime } from "../../app/runtime.ts";
import {
  checkKeysDiffer,
  configuredKeys,
  isRotationAsked,
  markerOf,
  openWithFallback,
  pathsOf,
} from "../../app/store.ts";

/** What `key rotate` did. */
export interface RotationByHand extends Rotation {
  /** False if the rotation that CA_MASTER_KEY_OLD asks for had been done already. */
  readonly rotated: boolean;
  /** Where the key now is, and where the previous one was kept. Null if no file was written. */
  readonly key_file: string | null;
  readonly old_key_file: string | null;
}

/** With CA_MASTER_KEY_OLD, from that key to the current one. Otherwise to a new key, which replaces the key file's. */
export async function rotateByHand(
  config: Config,
  runtime: Runtime,
  options: Omit<RotationOptions, "newKey"> & { readonly newKey?: Uint8Array },
): Promise<RotationByHand> {
  if (config.cluster.url) refuse("This hub seals with the cluster's key. Use `stowline cluster rotate-key`.");
  markerOf(config, runtime)?.requireNotMissing();
  requireStore(pathsOf(config));
  await using undo = new AsyncDisposableStack();
  const choice = undo.use(configuredKeys(config, runtime));
  const { bytes: current, source, path } = choice.masterKey;
  const asked = isRotationAsked(runtime);
  if (asked && options.newKey) refuse(`With CA_MASTER_KEY_OLD set, the new key is the one in ${source}. Unset it.`);
  if (!asked && !path) {
    refuse(`${source} cannot be changed from here. Set it to the new key, and CA_MASTER_KEY_OLD to the present one.`);
  }
  if (options.newKey && sameBytes(options.newKey, current)) {
    refuse(`The new key is identical to the one in ${source}. Make one with \`stowline key generate\`.`);
  }
  checkKeysDiffer(choice.masterKey, runtime);
  const { store, underOldKey } = await openWithFallback(config, runtime, "alone", choice);
  undo.defer(() => store.close());
  markerOf(config, runtime)?.requireSame(store.keys);
  const { version } = store.keys.keyring;

  if (asked) {
    const rotation = underOldKey
      ? rotateStore(store, config, runtime, { ...options, newKey: current })
      : { key_version: version, resealed: 0, damaged: 0 };
    return { ...rotation, rotated: underOldKey, key_file: null, old_key_file: null };
  }
  // If the store needs the pending key, it has to have the key file's name before another takes its place.
  if (store.keySource !== source) promotePendingKey(path!);
  const newKey = undo.adopt(options.newKey ?? randomBytes(32), (key) => void key.fill(0));
  const old_key_file = prepareKeyFiles(path!, version, newKey);
  const rotation = rotateStore(store, config, runtime, { ...options, newKey });
  promotePendingKey(path!);
  return { ...rotation, rotated: true, key_file: path!, old_key_file };
}

function refuse(message: string): never {
  throw new StowlineError("bad_key", message);
}
