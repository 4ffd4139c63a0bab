import { utf8 } from "../base/bytes/bytes.ts";
import { AUDIT_EVENT, HUB } from "../base/message/delivery.ts";
import { hasCode, StowlineError } from "../base/errors.ts";
import { formatSize, isoTime } from "../base/text/units.ts";
import type { Config } from "../config/schema.ts";
import type { Keys } from "../crypto/keys.ts";
import { openForWriting } from "../store/database.ts";
import { writeKeyring } from "../store/keyring.ts";
import type { Store } from "../store/open.ts";
import type { Transaction } from "../store/sql.ts";
import { countSealed, openSealed } from "../vault/sealed_values.ts";
import { localStores } from "./local_stores.ts";
import type { Runtime } from "./runtime.ts";

const PROGRESS_EVERY_MS = 1000;
const MAX_DAMAGED_NAMED = 20;

export interface RotationOptions {
  readonly newKey: Uint8Array;
  readonly actor: string;
  /** At the start, about once a second, and at the end, all before the commit. */
  progress(done: number, total: number): void;
}

export interface Rotation {
  readonly key_version: number;
  readonly resealed: number;
  /** Values that did not open under the old key either. They are left as they were. */
  readonly damaged: number;
}

/** Re-seals a store that is open `alone`, in one transaction. Afterwards `store` is only good for closing. */
export function rotateStore(store: Store, config: Config, runtime: Runtime, options: RotationOptions): Rotation {
  const { log, clock } = runtime;
  const { actor, newKey } = options;
  const { audit, outbox } = localStores(store, config, runtime);
  using undo = new DisposableStack();
  const next = undo.adopt(store.keys.rotated(newKey), (keys) => keys.destroy());
  // Whatever storage.durability says: the key file is replaced on the strength of this commit.
  const connection = undo.use(openForWriting(store.paths.database, "full"));

  const rotate = (tx: Transaction): Rotation => {
    const [before, after] = [{ key_version: store.keys.keyring.version }, { key_version: next.keyring.version }];
    const event = { actor, action: "key.rotate", subject: "master key", before, after };
    // Queued first and under the old key, so that it is re-sealed with the rest. A hub has nobody to tell.
    if (config.role === "agent") {
      const heading = { type: AUDIT_EVENT, correlationId: "", contentType: "application/json", metadata: {} };
      const payload = utf8(JSON.stringify({ time: isoTime(clock.wallMs()), ...event }));
      outbox.intake.sendWithin(tx, { peer: HUB, channel: AUDIT_EVENT, heading, payload });
    }
    const rotation = { ...after, ...reseal(tx, store.keys, next, runtime, options) };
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
  log.info("rotated the master key", { ...rotation });

  // Overwrites the old salt in the database and empties the WAL. Without that salt, no stray old value opens.
  if (connection.pragma("wal_checkpoint(TRUNCATE)") !== 0) {
    log.warn("another program is reading the database, so old pages stay in its files; end it, and restart the node");
  }
  return rotation;
}

function reseal(
  tx: Transaction,
  from: Keys,
  to: Keys,
  { clock, log }: Runtime,
  { progress }: RotationOptions,
): Omit<Rotation, "key_version"> {
  const total = countSealed(tx);
  let [resealed, damaged, reportAtMs] = [0, 0, -Infinity];
  for (const [value, plain] of openSealed(tx, from)) {
    if (clock.monotonicMs() >= reportAtMs) {
      progress(resealed + damaged, total);
      reportAtMs = clock.monotonicMs() + PROGRESS_EVERY_MS;
    }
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
