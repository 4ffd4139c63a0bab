import type { AuditRecorder } from "../audit/audit_log.ts";
import { hasCode, StowlineError } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { formatSize, isoTime } from "../base/text/units.ts";
import type { Keys } from "../crypto/keys.ts";
import { DamageError } from "../store/damage_log.ts";
import { openForWriting } from "../store/sqlite_database.ts";
import { writeKeyring } from "../store/keyring.ts";
import type { Store } from "../store/open.ts";
import { keepSpareKeyring } from "../store/spare_keyring.ts";
import type { Transaction } from "../store/sql.ts";
import { countSealed, openSealed } from "./sealed_values.ts";

const PROGRESS_EVERY_MS = 1000;
const MAX_DAMAGED_NAMED = 20;

/** The store whose key changes, and where that is recorded. */
export interface RotationContext {
  readonly store: Store;
  readonly audit: AuditRecorder;
  readonly log: Log;
  /** Queues word of the rotation for another node, in the rotation's own transaction. */
  readonly announce?: (tx: Transaction, event: object) => void;
}

/** The key to change to, and who asks for it. */
export interface RotationOptions {
  readonly newKey: Uint8Array;
  readonly actor: string;
  /** At the start, about once a second, and at the end, all before the commit. */
  progress(done: number, total: number): void;
}

/** What a rotation did. */
export interface Rotation {
  readonly key_version: number;
  readonly resealed: number;
  /** Values that did not open under the old key either. They are left as they were. */
  readonly damaged: number;
}

/** Re-seals a store that is open `alone`, in one transaction. Afterwards `store` is only good for closing. */
export function rotateKey(context: RotationContext, options: RotationOptions): Rotation {
  const { store, audit, log, announce } = context;
  const { actor, newKey } = options;
  using undo = new DisposableStack();
  const next = undo.adopt(store.keys.rotated(newKey), (keys) => keys.destroy());
  // Whatever storage.durability says: the key file is replaced on the strength of this commit.
  const connection = undo.use(openForWriting(store.paths.database, "full"));

  const rotate = (tx: Transaction): Rotation => {
    const before = { key_version: store.keys.keyring.version };
    const after = { key_version: next.keyring.version };
    const event = { actor, action: "key.rotate", subject: "master key", before, after };
    // First and under the old key, so that it is re-sealed with the rest.
    announce?.(tx, { time: isoTime(store.db.clock.wallMs()), ...event });
    const rotation = { ...after, ...reseal(tx, next, context, options) };
    writeKeyring(tx, next.keyring);
    audit.record(tx, { ...event, after: rotation });
    return rotation;
  };
  let rotation: Rotation;
  try {
    rotation = connection.transact(rotate);
  } catch (cause) {
    if (!hasCode(cause, "store_full")) throw cause;
    const needed = formatSize(store.db.space.usage().databaseBytes);
    const advice = `A rotation needs up to ${needed} free beside the database. Free that much, and try again.`;
    throw new StowlineError("store_full", `The disk is full, and the key was not changed. ${advice}`, { cause });
  }
  keepSpareKeyring(store.paths, next.keyring);
  log.info("rotated the master key", { ...rotation });

  // Overwrites the old salt in the database and empties the WAL. Without that salt, no stray old value opens.
  if (connection.pragma("wal_checkpoint(TRUNCATE)") !== 0) {
    log.warn("another program is reading the database, so old pages stay in its files; end it, and restart the node");
  }
  return rotation;
}

function reseal(
  tx: Transaction,
  to: Keys,
  { store: { keys: from, paths, db: { clock } }, log }: RotationContext,
  { progress }: RotationOptions,
): Omit<Rotation, "key_version"> {
  const total = countSealed(tx);
  let resealed = 0;
  let damaged = 0;
  let reportAtMs = -Infinity;
  for (const [value, plain] of openSealed(tx, from)) {
    if (clock.monotonicMs() >= reportAtMs) {
      progress(resealed + damaged, total);
      reportAtMs = clock.monotonicMs() + PROGRESS_EVERY_MS;
    }
    // In a damaged tree, the walk from key to key can go round in a circle.
    if (resealed + damaged >= total) throw new DamageError(paths.database, "its rows are out of order");
    if (plain) {
      value.seal(tx, to, plain);
      resealed++;
    } else if (++damaged <= MAX_DAMAGED_NAMED) {
      log.warn("a damaged value cannot be re-sealed; see `stowline check`", { value: value.place });
    }
  }
  progress(total, total);
  return { resealed, damaged };
}
