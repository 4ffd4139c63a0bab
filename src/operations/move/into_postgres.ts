// Moves a single hub, or a cluster on NATS, to PostgreSQL. After any failure it can be run again, and goes on.
import { createHash } from "node:crypto";
import { type LocalStores, localStores } from "../../app/local_stores.ts";
import { connectToCluster } from "../../app/postgres_store.ts";
import type { Runtime } from "../../app/runtime.ts";
import { openServices, type Services } from "../../app/services.ts";
import { pathsOf } from "../../app/store.ts";
import { StowlineError } from "../../base/errors.ts";
import { statIfPresent, syncFolder } from "../../base/files/io.ts";
import { formatSize } from "../../base/text/units.ts";
import { type Progress, resealAll } from "../../cluster/postgres/key_rotation.ts";
import { markFinished, selectMove } from "../../cluster/postgres/move/move_record.ts";
import { SourceTables } from "../../cluster/postgres/move/source_tables.ts";
import { beginCopy, copyRest } from "../../cluster/postgres/move/store_copy.ts";
import { hubNameOf } from "../../config/cluster.ts";
import type { Mistake } from "../../config/mistakes.ts";
import type { Config } from "../../config/schema.ts";
import { whyNeedsHub } from "../../integrations/settings/needs_hub.ts";
import { readConfigSetup } from "../../setup/config_setup.ts";
import type { Store } from "../../store/open.ts";
import type { StorePaths } from "../../store/paths.ts";
import { sql } from "../../store/sql.ts";
import type { NatsSource } from "./from_nats.ts";
import type { MoveResult } from "./into_nats.ts";

const MOVED_SUFFIX = ".moved";

const countOf = (rows: string): string => `(SELECT count(*) FROM ${rows})`;
const heldIn = (box: string): string => `(SELECT coalesce(sum(waiting + dead_letters), 0) FROM ${box}_lanes)`;
const selectResult = sql(
  `SELECT ${countOf("peers")} AS peers, ${heldIn("outbox")} AS outbox, ${heldIn("inbox")} AS inbox,
     ${countOf("inbox_seen")} + ${countOf("inbox_seen_runs")} + ${countOf("inbox_ranges")} AS ids`,
  [],
  { peers: "int", outbox: "int", inbox: "int", ids: "int" },
);

/** What to move, and who asks for it. */
export interface PostgresMove {
  /** With `cluster.url`. */
  readonly config: Config;
  /** The config that the hub had on NATS. Without it, the hub's own store is moved. */
  readonly from?: Config;
  readonly runtime: Runtime;
  readonly actor: string;
  /** Gives the way to report on one stage. */
  progress(stage: "copying" | "sealing" | "reading NATS"): Progress;
}

/** Afterwards the old store's files have `.moved` at the end of their names, so that no hub sends their messages again. */
export async function moveIntoPostgres(move: PostgresMove): Promise<MoveResult & { old_store: string }> {
  const from = move.from ?? { ...move.config, cluster: {} };
  if (from.cluster.url || from.role !== "hub") {
    throw new StowlineError("invalid_config", `${from.path} is not the config of a single hub, or of one on NATS.`);
  }
  const paths = pathsOf(from);
  if (!statIfPresent(paths.database)) {
    const advice = "If it was moved already, start the hub. If it is elsewhere, name its config with --from.";
    throw new StowlineError("not_found", `There is no store at ${paths.database}. ${advice}`);
  }
  checkDeclaredArePlaced(move);
  const result = await moveAll(move, from);
  setAside(paths);
  return { ...result, old_store: paths.database + MOVED_SUFFIX };
}

async function moveAll(move: PostgresMove, from: Config): Promise<MoveResult> {
  const { config, runtime, actor, progress } = move;
  const keyFile = config.cluster.key_file!;
  await using source = await openServices(from, runtime, "alone");
  const nats = await natsPartOf(source);
  await using opened = new AsyncDisposableStack();
  const connect = async (): Promise<Store> =>
    opened.adopt(await connectToCluster(config, pathsOf(config), runtime, false), (store) => store.close());

  const empty = await connect();
  using tables = new SourceTables(source.local.store, empty.db.reader);
  const survey = tables.survey();
  const natsSurvey = await nats?.survey();
  checkFits(survey.bytes + (natsSurvey?.bytes ?? 0), empty);
  const fingerprint = createHash("sha256").update(survey.fingerprint + (natsSurvey?.fingerprint ?? "")).digest("hex");
  await beginCopy(tables, empty, fingerprint, keyFile);
  await empty.close();

  const target = await connect();
  const { db } = target;
  if (db.reader.get(selectMove)!.finished === 1) return db.reader.get(selectResult)!;
  await copyRest(tables, target, survey, progress("copying"));
  await resealAll(target, keyFile, progress("sealing"));
  const stores = localStores(target, config, runtime);
  await nats?.copyTo(stores, natsSurvey!, actor, progress("reading NATS"));
  await placeIntegrations(stores, hubNameOf(config)!, actor);
  return await db.write((tx) => {
    const after = tx.get(selectResult)!;
    stores.audit.record(tx, { actor, action: "cluster.move", subject: "node", after });
    tx.run(markFinished);
    return after;
  });
}

/** Otherwise the hub would not start after the move. */
function checkDeclaredArePlaced({ config, runtime }: PostgresMove): void {
  const mistakes: Mistake[] = [];
  if (!readConfigSetup(config, runtime.environment, mistakes).integrations.some(whyNeedsHub)) return;
  const problems = mistakes.map(({ text }) => text).join(" ");
  throw new StowlineError("invalid_config", `${config.path}: ${problems} Then move again.`);
}

/** The folders and ports that integrations have used so far are this hub's. */
async function placeIntegrations({ integrations }: LocalStores, hub: string, actor: string): Promise<void> {
  for (const { name } of integrations.list().filter((each) => !each.declared_in && whyNeedsHub(each))) {
    await integrations.update(name, "update", actor, (each) => ({ ...each, settings: { ...each.settings, hub } }));
  }
}

async function natsPartOf(source: Services): Promise<NatsSource | undefined> {
  return source.cluster && new (await import("./from_nats.ts")).NatsSource(source, source.cluster.stores);
}

function checkFits(bytes: number, { db: { space } }: Store): void {
  if (space.maxBytes === 0 || bytes <= space.maxBytes - 2 * space.marginBytes) return;
  throw new StowlineError(
    "store_full",
    `The move needs ${formatSize(bytes)} and some room to work in, and cluster.max_bytes is ` +
      `${formatSize(space.maxBytes)}. Raise it, and move again.`,
  );
}

function setAside({ dir, database, spool, wal }: StorePaths): void {
  for (const path of [database, wal, spool]) if (statIfPresent(path)) Deno.renameSync(path, path + MOVED_SUFFIX);
  syncFolder(dir);
}
