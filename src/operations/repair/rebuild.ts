import { statfsSync } from "node:fs";
import type { Runtime } from "../../app/runtime.ts";
import { configuredKeys, openOrCreateStore, pathsOf } from "../../app/store.ts";
import { SqliteAuditLog } from "../../audit/audit_log.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import { statIfPresent } from "../../base/files/io.ts";
import { formatSize } from "../../base/text/units.ts";
import { SqliteChannels } from "../../channels/sqlite_channels.ts";
import type { Config } from "../../config/schema.ts";
import type { Keys } from "../../crypto/keys.ts";
import { correctCounters } from "../../messages/table/lane_counters.ts";
import { latestRetryTick, mendRowStates } from "../../messages/table/row_flaws.ts";
import { mendSalvagedRows } from "../../messages/table/row_repair.ts";
import { fileStamp } from "../../store/backup.ts";
import { DamageLog } from "../../store/damage_log.ts";
import { openForWriting } from "../../store/sqlite_database.ts";
import { type KeyChoice, readKeyring, unlock, writeKeyring } from "../../store/keyring.ts";
import { migrate } from "../../store/migrations.ts";
import { lockStore } from "../../store/open.ts";
import type { StorePaths } from "../../store/paths.ts";
import { commitReplacement, finishReplacement, keptFolder, startReplacement } from "../../store/replacement.ts";
import { removeOrphans, removeUnusedFiles, shareSpoolFiles } from "../../store/salvage/loose_ends.ts";
import { salvageDatabase } from "../../store/salvage/salvage.ts";
import { readSpareKeyring } from "../../store/spare_keyring.ts";
import type { Transaction } from "../../store/sql.ts";
import { SteadyClock } from "../../store/steady_clock.ts";
import { discardDamagedValues } from "../../vault/discard.ts";
import { configForStaged } from "../restore.ts";
import { describeRebuild, hasLoss, type Rebuild } from "./report.ts";

/**
 * Builds a sound store from all that can be read of a damaged one, and swaps the two. Until that last step the damaged
 * files are only read. The report goes into the damage log, so that no crash can lose it.
 */
export async function rebuildStore(config: Config, runtime: Runtime, actor: string): Promise<Rebuild> {
  const { clock, log } = runtime;
  const paths = pathsOf(config);
  using _lock = await lockStore({ paths, access: "alone", clock, log });
  requireRoom(paths);
  using staged = startReplacement(paths);
  const kept = keptFolder(paths, `damaged-${fileStamp(clock.wallMs())}`);
  const rebuild = { ...salvageInto(staged, config, runtime), kept };
  await finishInStore(configForStaged(config, staged), runtime, actor, rebuild);

  const notes = new DamageLog(staged, clock, log);
  for (const note of new DamageLog(paths, clock, log).notes()) if (note.kind !== "damaged") notes.add(note);
  notes.add({ kind: "repaired", text: describeRebuild(rebuild).join(" "), lost: hasLoss(rebuild) });
  commitReplacement(paths, kept);
  finishReplacement(paths);
  return rebuild;
}

function requireRoom({ dir, database, wal }: StorePaths): void {
  const neededBytes = Deno.statSync(database).size + (statIfPresent(wal)?.size ?? 0);
  const { bavail, bsize } = statfsSync(dir);
  if (bavail * bsize >= neededBytes) return;
  const problem = `A repair needs ${formatSize(neededBytes)} free in ${dir}, which has ${formatSize(bavail * bsize)}.`;
  throw new StowlineError("store_full", `${problem} Free some space, or move the folder to a larger disk.`);
}

function salvageInto(staged: StorePaths, config: Config, runtime: Runtime): Omit<Rebuild, "kept"> {
  const paths = pathsOf(config);
  const { clock } = runtime;
  const salvage = salvageDatabase(paths, staged.database, clock.wallMs());
  using undo = new DisposableStack();
  const choice = undo.use(configuredKeys(config, runtime));
  const connection = undo.use(openForWriting(staged.database, "full"));
  connection.exec("PRAGMA foreign_keys = OFF");
  const keys = undo.adopt(connection.transact((tx) => unlockOrMend(tx, choice, paths)), (keys) => keys.destroy());
  if (!salvage.isCurrentFormat && !config.storage.upgrade) {
    const advice = "Set storage.upgrade to true for the repair; the damaged store is kept as it is.";
    throw new StowlineError("bad_schema", `A repair gives ${paths.database} the newest format. ${advice}`);
  }
  migrate(connection, clock.wallMs());
  return connection.transact((tx) => {
    const gone = mendSalvagedRows(tx, keys, salvage);
    mendRowStates(tx, latestRetryTick(new SteadyClock(tx, clock), config.outbox.retry_max));
    const discarded = discardDamagedValues(tx, keys);
    const tables = new Set([...salvage.damagedTables, ...removeOrphans(tx)]);
    for (const [table, rows] of salvage.lostRows) {
      if (rows.length > 0 && !/^(in|out)box$/.test(table)) tables.add(table);
    }
    removeUnusedFiles(tx);
    correctCounters(tx);
    shareSpoolFiles(tx, paths, staged);
    return { gone, discarded, tables: [...tables].filter((table) => !gone.some(({ box }) => box === table)) };
  });
}

/** If the keyring does not open, its spare copy takes its place. With a wrong master key neither opens. */
function unlockOrMend(tx: Transaction, choice: KeyChoice, paths: StorePaths): Keys {
  try {
    const unlocked = unlock(tx, choice, paths.database);
    if (unlocked) return unlocked.keys;
  } catch (error) {
    if (!hasCode(error, "bad_key")) throw error;
  }
  const spare = readSpareKeyring(paths, readKeyring(tx));
  if (spare) writeKeyring(tx, spare);
  const keys = unlock(tx, choice, paths.database)?.keys;
  if (keys) return keys;
  throw new StowlineError(
    "backend",
    `${paths.database} has lost its keyring, so nothing in it opens. Restore a backup.`,
  );
}

/** The steps that need the store as a node has it. */
async function finishInStore(config: Config, runtime: Runtime, actor: string, rebuild: Rebuild): Promise<void> {
  await using undo = new AsyncDisposableStack();
  const store = undo.adopt(await openOrCreateStore(config, runtime, "alone"), (store) => store.close());
  const audit = new SqliteAuditLog(store);
  const { problem } = await audit.verify();
  if (problem) await store.db.write((tx) => audit.restartChain(tx, actor, problem));
  await new SqliteChannels(store.db, audit).repair(actor);
  await audit.append({ actor, action: "store.repair", subject: "database", after: rebuild });
}
