// Loaded only when cluster.url is set.
import { StowlineError } from "../base/errors.ts";
import { statIfPresent } from "../base/files/io.ts";
import type { PostgresSettings } from "../cluster/postgres/connection/protocol.ts";
import { requireNoMove } from "../cluster/postgres/move/move_record.ts";
import { openPostgresStore, type PostgresStore } from "../cluster/postgres/open.ts";
import { hubNameOf } from "../config/cluster.ts";
import { parsePostgresUrl } from "../config/postgres_url.ts";
import type { Config } from "../config/schema.ts";
import { openToInspect, type StoreOptions, takeRunLock } from "../store/open.ts";
import type { StorePaths } from "../store/paths.ts";
import { sql } from "../store/sql.ts";
import type { Runtime } from "./runtime.ts";

const selectLeftBehind = sql(
  `SELECT (SELECT count(*) FROM peers) AS peers, (SELECT total(waiting + dead_letters) FROM outbox_lanes) +
     (SELECT total(waiting + dead_letters) FROM inbox_lanes) AS messages`,
  [],
  { peers: "int", messages: "int" },
);

/** How a config says to reach its database. */
export function postgresSettings({ cluster, storage }: Config): PostgresSettings {
  return {
    url: parsePostgresUrl(cluster.url!)!,
    passwordFile: cluster.password_file,
    caFile: cluster.ca_file,
    certFile: cluster.tls_cert_file,
    keyFile: cluster.tls_key_file,
    plaintext: cluster.plaintext ?? false,
    schema: cluster.name ?? "stowline",
    durability: storage.durability,
    upgrade: storage.upgrade,
  };
}

/** Opens the store that the hubs share. A node also takes the lock in its own folder, by which commands know of it. */
export async function openSharedStore(
  config: Config,
  paths: StorePaths,
  runtime: Runtime,
  access: StoreOptions["access"],
): Promise<PostgresStore> {
  if (config.role !== "hub") {
    const problem = `${config.path}: [cluster] is for hubs. An agent only lists them in tunnel.url.`;
    throw new StowlineError("invalid_config", problem);
  }
  await using undo = new AsyncDisposableStack();
  if (access !== "command") {
    Deno.mkdirSync(paths.dir, { recursive: true, mode: 0o700 });
    undo.use(await takeRunLock({ paths, clock: runtime.clock }, "Stop it first."));
  }
  if (access === "node") checkNothingLeftBehind(paths, runtime);
  const store = await connectToCluster(config, paths, runtime, access === "node");
  undo.defer(store.close);
  requireNoMove(store.db.reader);
  const opened = undo.move();
  return { ...store, close: () => opened.disposeAsync() };
}

/** Opens the cluster's store as it is, with no look at this hub's own folder. */
export function connectToCluster(
  config: Config,
  paths: StorePaths,
  { clock, log, stop }: Runtime,
  isNode: boolean,
): Promise<PostgresStore> {
  return openPostgresStore({
    settings: postgresSettings(config),
    keyFile: config.cluster.key_file!,
    hub: hubNameOf(config)!,
    isNode,
    maxBytes: config.cluster.max_bytes ?? 0,
    paths,
    clock,
    log,
    stop,
  });
}

/** Nothing would ever deliver what the store of a hub that was single still holds. */
function checkNothingLeftBehind(paths: StorePaths, { log }: Runtime): void {
  if (!statIfPresent(paths.database)) return;
  using connection = openToInspect(paths);
  const { peers, messages } = connection.get(selectLeftBehind)!;
  if (messages > 0) {
    const advice = "Run `stowline cluster move`, or take [cluster] out of the config.";
    throw new StowlineError("invalid_config", `This hub's own store still holds messages. ${advice}`);
  }
  if (peers > 0) log.warn("this hub's own peers are not in the cluster; run `stowline cluster move`", { peers });
}
