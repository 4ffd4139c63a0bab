import type { Runtime } from "../../app/runtime.ts";
import { configuredKeys, lockExistingStore, openConfiguredStore, pathsOf, requireOwnStore } from "../../app/store.ts";
import { SqliteAuditLog } from "../../audit/audit_log.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import { SqliteChannels } from "../../channels/sqlite_channels.ts";
import type { Config } from "../../config/schema.ts";
import { correctCounters, counterFlaws } from "../../messages/table/lane_counters.ts";
import { latestRetryTick, mendRowStates } from "../../messages/table/row_flaws.ts";
import { DamageLog, type DamageNote } from "../../store/damage_log.ts";
import { openForWriting } from "../../store/sqlite_database.ts";
import { isRunning } from "../../store/examine.ts";
import { opensKeyring } from "../../store/keyring.ts";
import { readSpareKeyring } from "../../store/spare_keyring.ts";
import { type CheckReport, type CheckResult, checkStore } from "../check.ts";
import { rebuildStore } from "./rebuild.ts";
import type { Rebuild } from "./report.ts";

type CheckName = CheckResult["name"];

/** The rest of the store can vouch for these, so they are mended where they are, also beside a running node. */
const MENDED_IN_PLACE: readonly CheckName[] = ["channels", "counters", "rows"];
const NEED_REBUILD: readonly CheckName[] = ["integrity", "migrations", "references", "values"];

/** What a repair did. */
export interface Repair {
  /** The checks that had failed, and that it has seen to. */
  readonly repaired: readonly CheckName[];
  readonly rebuild: Rebuild | null;
  /** The reports that `status` showed until now. */
  readonly cleared: readonly DamageNote[];
  /** The state afterwards. */
  readonly report: CheckReport;
}

/** Locks the store, and checks it. */
export async function checkLocked(config: Config, runtime: Runtime): Promise<CheckReport> {
  if (config.cluster.url) return await (await import("../cluster/check.ts")).checkCluster(config, runtime);
  using _lock = await lockExistingStore(config, runtime, "command");
  return await checkStore(config, runtime);
}

/** `check --repair`: mends all that can be mended, and clears the reports of damage, which the operator has now seen. */
export async function repairByHand(config: Config, runtime: Runtime, actor: string, force: boolean): Promise<Repair> {
  const found = await checkLocked(config, runtime);
  const paths = pathsOf(config);
  const damage = new DamageLog(paths, runtime.clock, runtime.log);
  const cleared = damage.notes().filter(({ kind }) => kind !== "damaged");
  const failed = failedChecks(found);
  const needsRebuild = failed.some((name) => NEED_REBUILD.includes(name)) ||
    (failed.includes("key") && spareKeyringOpens(config, runtime));
  if (needsRebuild) requireOwnStore(config);
  if (needsRebuild && isRunning(paths)) {
    const advice = "Stop the node, and run `stowline check --repair` again.";
    throw new StowlineError("locked", `The store has to be rebuilt, and a node is running on it. ${advice}`);
  }
  const rebuild = needsRebuild ? await rebuildOrReindex(config, runtime, actor, found) : null;
  if (!needsRebuild) await repairStore(config, runtime, found, actor);
  if (force && !needsRebuild && failed.includes("audit")) await restartAuditChain(config, runtime, actor);
  if (needsRebuild || !failed.includes("key")) damage.clear();
  const report = failed.length > 0 ? await checkLocked(config, runtime) : found;
  const left = failedChecks(report);
  return { repaired: failed.filter((name) => !left.includes(name)), rebuild, cleared, report };
}

/** The names of the checks that failed. */
export function failedChecks({ checks }: CheckReport): CheckName[] {
  return checks.filter(({ status }) => status === "failed").map(({ name }) => name);
}

/** Mends the counters, the rows' states and the list of channels in a sound file. Returns what was wrong. */
export async function repairStore(
  config: Config,
  runtime: Runtime,
  report: CheckReport,
  actor: string,
): Promise<CheckName[]> {
  const repairable = failedChecks(report).filter((name) => MENDED_IN_PLACE.includes(name));
  if (repairable.length === 0) return [];
  await using undo = new AsyncDisposableStack();
  const store = undo.adopt(await openConfiguredStore(config, runtime, "command"), (store) => store.close());
  const audit = new SqliteAuditLog(store);
  await new SqliteChannels(store.db, audit).repair(actor);
  await store.db.write((tx) => {
    const before = [...report.checks.find(({ name }) => name === "rows")!.problems, ...counterFlaws(tx)];
    mendRowStates(tx, latestRetryTick(store.db.steady, config.outbox.retry_max));
    correctCounters(tx);
    if (before.length > 0) audit.record(tx, { actor, action: "store.repair", subject: "counters", before });
  });
  return repairable;
}

/** With no room for a second store, rebuilding the indexes may still be enough. Null if it was. */
export async function rebuildOrReindex(
  config: Config,
  runtime: Runtime,
  actor: string,
  { checks }: CheckReport,
): Promise<Rebuild | null> {
  try {
    return await rebuildStore(config, runtime, actor);
  } catch (error) {
    const { problems } = checks.find(({ name }) => name === "integrity")!;
    const isOnlyIndexes = problems.length > 0 && problems.every((problem) => /\bindex \w+$/.test(problem));
    if (!hasCode(error, "store_full") || !isOnlyIndexes) throw error;
    using _lock = await lockExistingStore(config, runtime, "alone");
    using connection = openForWriting(pathsOf(config).database, "full");
    for (const index of new Set(problems.map((problem) => problem.split(" ").at(-1)))) {
      connection.exec(`REINDEX ${index}`);
    }
    return null;
  }
}

function spareKeyringOpens(config: Config, runtime: Runtime): boolean {
  const spare = readSpareKeyring(pathsOf(config), undefined);
  using choice = configuredKeys(config, runtime);
  return spare !== undefined && opensKeyring(choice.masterKey, spare);
}

async function restartAuditChain(config: Config, runtime: Runtime, actor: string): Promise<void> {
  await using undo = new AsyncDisposableStack();
  const store = undo.adopt(await openConfiguredStore(config, runtime, "command"), (store) => store.close());
  const audit = new SqliteAuditLog(store);
  const { problem } = await audit.verify();
  if (problem) await store.db.write((tx) => audit.restartChain(tx, actor, problem));
}
