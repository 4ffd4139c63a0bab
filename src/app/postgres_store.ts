// Loaded only when cluster.url is set.
import { StowlineError } from "../base/errors.ts";
import type { PostgresSettings } from "../cluster/postgres/connection/protocol.ts";
import { openPostgresStore, type PostgresStore } from "../cluster/postgres/open.ts";
import { parsePostgresUrl } from "../config/postgres_url.ts";
import type { Config } from "../config/schema.ts";
import { type StoreOptions, takeRunLock } from "../store/open.ts";
import type { StorePaths } from "../store/paths.ts";
import type { Runtime } from "./runtime.ts";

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
  { clock, log }: Runtime,
  access: StoreOptions["access"],
): Promise<PostgresStore> {
  if (config.role !== "hub") {
    const problem = `${config.path}: [cluster] is for hubs. An agent only lists them in tunnel.url.`;
    throw new StowlineError("invalid_config", problem);
  }
  await using undo = new AsyncDisposableStack();
  if (access !== "command") {
    Deno.mkdirSync(paths.dir, { recursive: true, mode: 0o700 });
    undo.use(await takeRunLock({ paths, clock }, "Stop it first."));
  }
  const store = await openPostgresStore({
    settings: postgresSettings(config),
    keyFile: config.cluster.key_file!,
    hub: config.cluster.hub ?? Deno.hostname(),
    isNode: access === "node",
    maxBytes: config.cluster.max_bytes ?? 0,
    paths,
    clock,
    log,
  });
  undo.defer(store.close);
  const opened = undo.move();
  return { ...store, close: () => opened.disposeAsync() };
}
