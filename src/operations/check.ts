import { AuditChain } from "../audit/audit_chain.ts";
import { messageOf } from "../base/errors.ts";
import { counterFlaws } from "../messages/table/lane_counters.ts";
import { latestRetryTick, rowFlawQueries } from "../messages/table/row_flaws.ts";
import { channelsFlaw } from "../channels/sqlite_channels.ts";
import type { Config } from "../config/schema.ts";
import type { Keys } from "../crypto/keys.ts";
import { DamageLog } from "../store/damage_log.ts";
import { unlock } from "../store/keyring.ts";
import { openMigratedCopy } from "../store/migrated_copy.ts";
import { pendingMigrations } from "../store/migrations.ts";
import { openToInspect } from "../store/open.ts";
import { schemaFlaws } from "../store/schema.ts";
import type { Reader } from "../store/sql.ts";
import { SteadyClock } from "../store/steady_clock.ts";
import { firstFinding, integrityFlaws, orphanFlaws, spoolFlaws } from "../store/verify.ts";
import { openSealed } from "../vault/sealed_values.ts";
import type { Runtime } from "../app/runtime.ts";
import { configuredKeys, pathsOf } from "../app/store.ts";

const MAX_PROBLEMS_NAMED = 20;

const REPAIR = "Run `stowline check --repair`.";
const REBUILD = "Stop the node, and run `stowline check --repair`.";
const ADVICE = {
  integrity: REBUILD,
  migrations: null,
  key: null,
  references: REBUILD,
  channels: null,
  counters: REPAIR,
  rows: REPAIR,
  audit: "Compare the log with that of a backup. `stowline check --repair --force` starts its chain anew.",
  values: `Purge those messages, or store those values again. Or: ${REBUILD}`,
  spool: "Purge those messages and send them again, or restore a backup.",
  reports: "`stowline check --repair` clears these reports.",
} as const;

/** How one of the checks ended. */
export interface CheckResult {
  readonly name: keyof typeof ADVICE;
  /** `skipped` when it needs the key and sound pages, and either failed, or when PostgreSQL holds the store. */
  readonly status: "ok" | "failed" | "skipped";
  readonly count: number;
  /** The first few. */
  readonly problems: readonly string[];
  readonly advice: string | null;
}

/** The results of all checks. */
export interface CheckReport {
  readonly ok: boolean;
  readonly checks: readonly CheckResult[];
  readonly pending_migrations: readonly string[];
}

type Flaws = Iterable<string | undefined> | AsyncIterable<string | undefined>;

/**
 * Reads a store as of one commit, and changes nothing. It does not open the store as a node would, so that what keeps a
 * node from starting keeps no other check from running. The caller holds the lock; `label` names the store in errors.
 */
export async function checkStore(
  config: Config,
  runtime: Runtime,
  label = pathsOf(config).database,
): Promise<CheckReport> {
  const paths = pathsOf(config);
  using undo = new DisposableStack();
  let reader = undo.use(openToInspect(paths));
  reader.control("BEGIN");
  const checks: CheckResult[] = [];
  const run = async (name: CheckResult["name"], flaws: () => Flaws | Promise<Flaws>): Promise<void> => {
    checks.push(await gather(name, flaws));
  };
  const found: { keys?: Keys; pending: string[] } = { pending: [] };

  await run("integrity", () => [...integrityFlaws(reader), ...schemaFlaws(reader)]);
  await run("migrations", () => {
    found.pending = pendingMigrations(reader).map(({ name }) => name);
    return [];
  });
  if (found.pending.length > 0 && checks.every(({ status }) => status === "ok")) {
    reader = undo.use(await openMigratedCopy(paths, runtime.clock.wallMs())).reader;
  }
  await run("key", () => {
    using choice = configuredKeys(config, runtime);
    found.keys = undo.adopt(unlock(reader, choice, label)?.keys, (keys) => keys?.destroy());
    return found.keys ? [] : [`${label} has no keyring. If it ever held data, restore a backup.`];
  });
  await run("references", () => orphanFlaws(reader));
  await run("channels", () => [channelsFlaw(reader)]);
  await run("counters", () => counterFlaws(reader));
  await run("rows", () => {
    const latest = latestRetryTick(new SteadyClock(reader, runtime.clock), config.outbox.retry_max);
    return rowFlawQueries(latest).map((query) => firstFinding(reader, [query]));
  });
  const { keys } = found;
  // These walk the tables key by key, which in a damaged tree can go round in a circle.
  if (keys && checks[0]!.status === "ok") {
    const db = { clock: runtime.clock, snapshot: <T>(read: (reader: Reader) => T): T => read(reader) };
    await run("audit", async () => [(await new AuditChain(keys).verify(db)).problem]);
    await run("values", () => valueFlaws(reader, keys));
    await run("spool", () => spoolFlaws(reader, keys.cipher, paths));
  } else {
    checks.push(skipped("audit"), skipped("values"), skipped("spool"));
  }
  const notes = new DamageLog(paths, runtime.clock, runtime.log).notes();
  await run("reports", () => notes.filter(({ kind, lost }) => kind !== "repaired" || lost).map(({ text }) => text));
  return { ok: checks.every(({ status }) => status === "ok"), checks, pending_migrations: found.pending };
}

/** Runs one check. A throw is a flaw too. */
export async function gather(name: CheckResult["name"], flaws: () => Flaws | Promise<Flaws>): Promise<CheckResult> {
  const problems: string[] = [];
  let count = 0;
  try {
    for await (const flaw of await flaws()) {
      if (!flaw) continue;
      count++;
      if (count <= MAX_PROBLEMS_NAMED) problems.push(flaw);
    }
  } catch (error) {
    return { name, status: "failed", count: count + 1, problems: [...problems, messageOf(error)], advice: null };
  }
  return { name, status: count > 0 ? "failed" : "ok", count, problems, advice: count > 0 ? ADVICE[name] : null };
}

/** The result of a check that was not run. */
export function skipped(name: CheckResult["name"]): CheckResult {
  return { name, status: "skipped", count: 0, problems: [], advice: null };
}

/** One sentence for each sealed value that does not open. */
export function* valueFlaws(reader: Reader, keys: Keys): Generator<string> {
  for (const [{ place }, plain] of openSealed(reader, keys)) if (!plain) yield `${place} does not open.`;
}
