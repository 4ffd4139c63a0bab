// A cluster changes its key while its hubs run. The keyring changes in one commit, and the values follow a few at a time.
import type { AuditRecorder } from "../../audit/audit_log.ts";
import { StowlineError } from "../../base/errors.ts";
import { sleep } from "../../base/time/clock.ts";
import { opensKeyring, selectKeyring } from "../../store/keyring.ts";
import type { Store } from "../../store/open.ts";
import type { Transaction } from "../../store/sql.ts";
import type { Rotation } from "../../vault/rotation.ts";
import { countSealed, openSealed, plainOf, type SealedValue } from "../../vault/sealed_values.ts";
import { changeKeyring, openClusterKeyring, wakeHubs, withNewestKey } from "./cluster_keyring.ts";

// No hub can write during one of these commits.
const COMMIT_MS = 10;
// Time for the hubs to hear of the new key. What one seals under the old key after all still opens.
const HUBS_FOLLOW_MS = 1000;

/** How a long job says how far it is. */
export type Progress = (done: number, total: number) => void;

/** The cluster whose key changes, and who asks for it. */
export interface ClusterRotation {
  readonly store: Store;
  readonly keyFile: string;
  readonly audit: AuditRecorder;
  readonly actor: string;
  readonly progress: Progress;
}

/** Changes to the last key in the key file. If the cluster has that key already, it finishes the re-sealing. */
export async function rotateClusterKey({ store, keyFile, audit, actor, progress }: ClusterRotation): Promise<Rotation> {
  const { db, keys } = store;
  const before = { key_version: keys.keyring.version };
  // Only one former key is kept, so nothing may be left under the one that is about to go.
  const earlier = await resealAll(store, keyFile, progress);
  const next = withNewestKey(keyFile, (key) => opensKeyring(key, keys.keyring) ? undefined : keys.rotated(key.bytes));
  if (!next) return { ...before, ...earlier };

  const after = { key_version: next.keyring.version };
  await db.write((tx) => {
    if (tx.get(selectKeyring)!.version !== before.key_version) {
      throw new StowlineError("conflict", "Another command has just changed the cluster's key. Run this one again.");
    }
    changeKeyring(tx, keys, next);
    tx.run(wakeHubs);
    audit.record(tx, { actor, action: "cluster.rotate_key", subject: "cluster", before, after });
  }).finally(() => next.destroy());
  await sleep(db.clock, HUBS_FOLLOW_MS);
  return { ...after, ...await resealAll(store, keyFile, progress) };
}

/** Seals under the current key all that is under the former one. It goes round again until it finds nothing. */
export async function resealAll(
  store: Store,
  keyFile: string,
  progress: Progress,
): Promise<Omit<Rotation, "key_version">> {
  const { db, keys } = store;
  const result = { resealed: 0, damaged: 0 };
  if (!keys.hasFormer) return result;
  const { keys: current } = await openClusterKeyring(db, keyFile);
  using cleanUp = new DisposableStack();
  cleanUp.defer(() => current.destroy());

  for (let isClean = false; !isClean;) {
    const total = countSealed(db.reader);
    let done = 0;
    let values: Iterator<[SealedValue, Uint8Array | undefined]> | undefined;
    isClean = true;
    result.damaged = 0;
    const step = (tx: Transaction): boolean => {
      // Each value is read only when it is asked for, and so in the commit that may change it.
      values ??= openSealed(tx, current)[Symbol.iterator]();
      for (const endMs = db.clock.monotonicMs() + COMMIT_MS; db.clock.monotonicMs() < endMs; done++) {
        const next = values.next();
        if (next.done) return false;
        const [value, underCurrent] = next.value;
        if (underCurrent?.fill(0)) continue;
        const plain = plainOf(value, keys);
        if (plain) value.seal(tx, keys, plain);
        plain?.fill(0);
        result[plain ? "resealed" : "damaged"]++;
        isClean &&= !plain;
      }
      return true;
    };
    while (await db.write(step)) progress(done, Math.max(done, total));
    // Messages have come and gone since they were counted.
    progress(done, done);
  }
  return result;
}
