// Loaded only when [cluster] is set.
import { sleep } from "../base/time/clock.ts";
import { hasCode, StowlineError } from "../base/errors.ts";
import { readTextFile } from "../base/text/text.ts";
import { whyNotInCluster } from "../channels/cluster_policy.ts";
import { Cluster } from "../cluster/nats/cluster.ts";
import type { NatsLogin } from "../cluster/nats/options.ts";
import { readCaFile, readCertificateFile, readKeyFile } from "../net/tls/certificate_files.ts";
import type { Config } from "../config/schema.ts";
import type { StoreOptions } from "../store/open.ts";
import { ClusterKeys } from "../crypto/cluster_keys.ts";
import { DEFAULT_HEARTBEAT_MS } from "../tunnel/delivery/heartbeat.ts";
import { channelsOf, isSink } from "../integration_settings/integration.ts";
import type { LocalStores } from "./local_stores.ts";
import type { Runtime } from "./runtime.ts";

/** After this long without progress a node starts, or a command runs, without NATS. What needs it then fails with the reason. */
const WAIT_MS = 10_000;

/** A hub's connection to its cluster. */
export interface OpenCluster extends AsyncDisposable {
  readonly stores: Cluster;
  readonly keys: ClusterKeys;
}

/** Connects to the cluster. If NATS is away it still returns, and what needs NATS fails until it is back. */
export async function openCluster(
  config: Config,
  local: LocalStores,
  { clock, random, log }: Runtime,
  access: StoreOptions["access"],
): Promise<OpenCluster> {
  const { cluster: settings, outbox } = config;
  if (config.role !== "hub") {
    throw new StowlineError(
      "invalid_config",
      `${config.path}: [cluster] is for hubs. An agent only lists them in tunnel.url.`,
    );
  }
  if (access === "node") {
    await checkOwnStoreIsEmpty(local);
    checkChannels(local);
  }
  await using undo = new AsyncDisposableStack();
  const keys = undo.use(new ClusterKeys(settings.key_file!));
  const stores = undo.use(
    new Cluster({
      servers: settings.servers!,
      name: settings.name ?? "stowline",
      replicas: settings.replicas ?? 3,
      maxBytes: settings.max_bytes ?? 0,
      login: () => readLogin(settings),
      sealing: keys,
      limits: config.limits,
      maxAttempts: { outbox: outbox.max_attempts, inbox: config.inbox.max_attempts },
      backoff: { firstMs: outbox.retry_first, maxMs: outbox.retry_max },
      heartbeatMs: config.tunnel.heartbeat ?? DEFAULT_HEARTBEAT_MS,
      channels: local.channels,
      hubId: local.store.keys.hasher("cluster")("hub").toHex(),
      sinkChannels: () => local.integrations.list().filter(isSink).flatMap(channelsOf),
      audit: local.audit,
      clock,
      random,
      log,
    }, local.self),
  );

  const waited = new AbortController();
  const loading = stores.load().catch((error) => {
    // Waiting would not mend these.
    if (access === "node" && hasCode(error, "bad_key", "invalid_config") && !waited.signal.aborted) throw error;
  });
  const stalled = async (): Promise<void> => {
    for (let before = -1; stores.progress > before;) {
      before = stores.progress;
      await sleep(clock, WAIT_MS, waited.signal);
    }
  };
  await Promise.race([loading, stalled()]).finally(() => waited.abort());
  if (access === "node") {
    const peers = local.peers.list().length;
    if (peers > 0) log.warn("this hub's own peers are not in the cluster; run `stowline cluster move`", { peers });
    stores.run();
    // If this fails, the hub's upkeep does it.
    const share = (): Promise<void> => stores.isLoaded ? stores.sinkChannels.save().catch(() => {}) : Promise.resolve();
    undo.defer(local.integrations.onChange(() => void share()));
    await share();
  }
  const opened = undo.move();
  return { stores, keys, [Symbol.asyncDispose]: () => opened.disposeAsync() };
}

/** In a cluster nothing would ever deliver what the single hub still holds. */
async function checkOwnStoreIsEmpty({ outbox, inbox }: LocalStores): Promise<void> {
  const pages = await Promise.all([outbox.list({}, 1), inbox.list({}, 1)]);
  if (pages.every(({ messages }) => messages.length === 0)) return;
  throw new StowlineError(
    "invalid_config",
    "This hub's own store still holds messages. Run `stowline cluster move`, or take [cluster] out of the config.",
  );
}

/** Throws if a command gave a channel a policy, before the hub had `[cluster]`, that a cluster cannot keep. */
function checkChannels({ channels }: LocalStores): void {
  for (const channel of channels.list()) {
    // The config's channels are checked as it is read.
    const refusal = !channel.declared_in && whyNotInCluster(channel);
    if (!refusal) continue;
    const advice = `Run \`stowline channel update ${channel.name} ${refusal.undo}\`.`;
    throw new StowlineError("invalid_config", `${refusal.text} ${advice}`);
  }
}

function readLogin(settings: Config["cluster"]): NatsLogin {
  const read = (key: keyof typeof settings & `${string}_file`): string | undefined =>
    settings[key] && readTextFile(settings[key], "invalid_config", `Put it there, or correct cluster.${key}.`);
  return {
    user: settings.user,
    password: read("password_file")?.trim(),
    token: read("token_file")?.trim(),
    credentials: read("credentials_file"),
    tls: {
      trust: { kind: "ca", caPem: settings.ca_file && readCaFile(settings.ca_file, "cluster.ca_file") },
      caSetting: "cluster.ca_file",
      certPem: settings.tls_cert_file && readCertificateFile(settings.tls_cert_file, "cluster.tls_cert_file"),
      keyPem: settings.tls_key_file && readKeyFile(settings.tls_key_file, "cluster.tls_key_file"),
    },
  };
}
