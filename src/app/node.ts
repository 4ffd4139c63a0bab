import { createApi } from "../http/api/api.ts";
import { ApiServer } from "../http/server/server.ts";
import { fault, notice } from "../health/problem.ts";
import { whyNotReady } from "../health/readiness.ts";
import type { Status } from "../health/status.ts";
import { type Address, formatAddress } from "../base/text/address.ts";
import { messageOf } from "../base/errors.ts";
import { VERSION } from "../base/version.ts";
import { loadConfig } from "../config/load.ts";
import { filesToWatch, keysThatNeedRestart, withLiveKeys } from "../config/reload.ts";
import type { Config } from "../config/schema.ts";
import { provenCertificate } from "./certificates.ts";
import { FEATURES } from "./features/list.ts";
import { signatureOf, watchFiles } from "../base/files/file_watch.ts";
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
  /** Reads the config and the certificates again. A broken edit changes nothing, and is reported. */
  reload(): void;
}

/** Starts a node. Disposing of it shuts it down gracefully, in the reverse order. */
export async function startNode(config: Config, runtime: Runtime): Promise<RunningNode> {
  const { clock, log, environment } = runtime;
  const configAtStart = signatureOf(config.path);
  await using undo = new AsyncDisposableStack();
  const services = undo.use(await openServices(config, runtime, "node"));
  await recover(services.local, log);
  undo.defer(startUpkeep(services.local, log));

  const status = (channels?: readonly string[]): Promise<Status> => readStatus(services, channels);
  const closing = undo.adopt(new AbortController(), (closing) => closing.abort());
  const { outbox, inbox, peers, kv, vault } = services;
  const { role, limits } = config;
  const api = createApi({
    role,
    limits,
    outbox,
    inbox,
    peers,
    kv,
    vault,
    clock,
    log,
    closing: closing.signal,
    status,
    whyNotReady: () =>
      whyNotReady({
        isClusterUp: services.cluster?.stores.isUp ?? true,
        isStoreDamaged: services.local.store.db.damage.isDamaged(),
      }),
  });

  const tunnel = undo.adopt(await startTunnel(services), (tunnel) => tunnel.stop());
  for (const start of FEATURES) undo.use(await start({ services, api, status }));
  let apiCertificate = await provenCertificate(config, "api");
  const server = undo.adopt(new ApiServer(api, apiCertificate, { clock, log, limits }), (server) => server.stop());
  const apiAddress = await server.listen(config.api.listen);
  // Runs first at shutdown: long polls must end before the server can.
  undo.defer(() => closing.abort());

  const takeUpChanges = async (): Promise<void> => {
    try {
      const next = loadConfig(config.path, environment);
      const needRestart = keysThatNeedRestart(config, next);
      services.reconfigure(withLiveKeys(config, next));
      await tunnel.reload();
      const certificate = await provenCertificate(config, "api");
      if (certificate && certificate.certPem !== apiCertificate?.certPem) {
        apiCertificate = certificate;
        server.changeCertificate(certificate);
      }
      services.raised.clear("config");
      if (needRestart.length > 0) {
        const cause = `A change to ${needRestart.join(", ")} in ${config.path} takes effect at the next start.`;
        services.raised.raise("config", notice("restart_needed", cause, "Restart the node when it suits you."));
      }
      log.info("reloaded the config", { peers: next.peers.length, needs_restart: needRestart.join() || undefined });
    } catch (error) {
      const cause = `A change was not taken up, and the last good settings still hold. ${messageOf(error)}`;
      services.raised.raise("config", fault("config_refused", cause, "Mend it before the node next starts."));
      log.error("could not reload; keeping the last good settings", { error: messageOf(error) });
    }
  };
  // One at a time, so that an older pair of files is never the last to be taken up.
  let reloading = Promise.resolve();
  const reload = (): void => {
    reloading = reloading.then(takeUpChanges);
  };
  undo.defer(() => reloading);
  undo.defer(watchFiles(clock, () => filesToWatch(services.config), reload));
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
