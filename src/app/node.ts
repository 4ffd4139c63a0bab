import { createApi } from "../http/api/api.ts";
import { ApiServer } from "../http/server/server.ts";
import { whyNotReady } from "../health/readiness.ts";
import type { Status } from "../health/status.ts";
import { type Address, formatAddress } from "../base/text/address.ts";
import { RecentLog } from "../base/recent_log.ts";
import { VERSION } from "../base/version.ts";
import type { Config } from "../config/schema.ts";
import { provenCertificate } from "./certificates.ts";
import { checkBeforeFirstStart } from "./config_checks.ts";
import { ConfigFollower } from "./config_follower.ts";
import type { FeatureContext } from "./features/feature.ts";
import { FEATURES, REHEARSED_FEATURES } from "./features/list.ts";
import { signatureOf } from "../base/files/file_watch.ts";
import type { Runtime } from "./runtime.ts";
import { openServices, type Services } from "./services.ts";
import { readStatus } from "./status.ts";
import { startTunnel } from "./tunnel.ts";
import { recover, startUpkeep } from "./upkeep.ts";

/** A node that has started. Disposing of it shuts it down. */
export interface RunningNode extends AsyncDisposable {
  readonly services: Services;
  readonly apiUrl: string;
  /** Where a hub listens. */
  readonly tunnelAddress?: Address;
  status(): Promise<Status>;
  /** Reads the config and the files that it names again. A broken edit changes nothing, and is reported. */
  reload(): void;
}

/** Starts a node. Disposing of it shuts it down gracefully, in the reverse order. */
export async function startNode(
  config: Config,
  given: Runtime,
  moreActs: FeatureContext["moreActs"] = {},
): Promise<RunningNode> {
  const runtime = config.role === "agent" ? { ...given, log: new RecentLog(given.log, config.log.level) } : given;
  const { clock, log } = runtime;
  const configAtStart = signatureOf(config.path);
  checkBeforeFirstStart(config, runtime);
  await using undo = new AsyncDisposableStack();
  const services = undo.use(await openServices(config, runtime, "node"));
  await recover(services.local, log);
  const follower = new ConfigFollower(services, config);
  await follower.start();
  undo.defer(startUpkeep(services.local, log));

  const status = (channels?: readonly string[]): Promise<Status> => readStatus(services, channels);
  const closing = undo.adopt(new AbortController(), (closing) => closing.abort());
  const { outbox, inbox, requests, peers, kv, vault } = services;
  const { role, limits } = config;
  const api = createApi({
    role,
    limits,
    outbox,
    inbox,
    requests,
    peers,
    kv,
    vault,
    clock,
    log,
    closing: closing.signal,
    status,
    whyNotReady: () =>
      whyNotReady({
        isClusterUp: (services.cluster?.stores ?? services.local.store.db.membership)?.isUp ?? true,
        lacksKey: services.local.store.lacksKey?.() ?? false,
        isStoreDamaged: services.local.store.db.damage.isDamaged(),
      }),
  });

  const tunnel = undo.adopt(await startTunnel(services), (tunnel) => tunnel.stop());
  for (const start of runtime.isRehearsal ? REHEARSED_FEATURES : FEATURES) {
    undo.use(await start({ services, api, moreActs }));
  }
  let apiCertificate = await provenCertificate(config, "api");
  const server = undo.adopt(new ApiServer(api, apiCertificate, { clock, log, limits }), (server) => server.stop());
  const apiAddress = await server.listen(config.api.listen);
  // Runs first at shutdown: long polls must end before the server can.
  undo.defer(() => closing.abort());

  undo.defer(() => follower.stop());
  follower.follow(async () => {
    await tunnel.reload();
    const certificate = await provenCertificate(config, "api");
    if (!certificate || certificate.certPem === apiCertificate?.certPem) return;
    apiCertificate = certificate;
    server.changeCertificate(certificate);
  });
  const reload = (): void => follower.reload();
  // A rotation or a migration can make the start long enough to miss an edit.
  if (signatureOf(config.path) !== configAtStart) reload();

  const apiUrl = `${apiCertificate ? "https" : "http"}://${formatAddress(apiAddress)}`;
  log.info("node started", {
    role,
    version: VERSION,
    api: apiUrl,
    tunnel: tunnel.address && formatAddress(tunnel.address),
  });
  const started = undo.move();
  return {
    services,
    apiUrl,
    tunnelAddress: tunnel.address,
    status,
    reload,
    [Symbol.asyncDispose]: () => started.disposeAsync(),
  };
}
