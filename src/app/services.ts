import type { AuditLog } from "../audit/audit_log.ts";
import { messageOf, StowlineError } from "../base/errors.ts";
import { Listeners } from "../base/listeners.ts";
import type { Cancel } from "../base/time/clock.ts";
import type { ChannelStore } from "../channels/channel.ts";
import type { Config } from "../config/schema.ts";
import type { KeyedHash } from "../crypto/hash.ts";
import { RaisedProblems } from "../health/raised_problems.ts";
import { AllPeers } from "../peers/all_peers.ts";
import { BundleKeys } from "../peers/bundle_keys.ts";
import { ConfigPeers } from "../peers/config_peers.ts";
import { Enrolment } from "../peers/enrolment.ts";
import type { Links } from "../peers/links.ts";
import { type OwnPeer, withHubUrl } from "../peers/own_peer.ts";
import type { Inbox } from "../messages/inbox/inbox.ts";
import type { KvStore } from "../kv/kv.ts";
import type { Outbox } from "../messages/outbox/outbox.ts";
import { NO_REQUESTS, type Requests } from "../messages/requests/request.ts";
import type { StoreOptions } from "../store/open.ts";
import { Vault } from "../vault/vault.ts";
import { hubAddress } from "../tunnel/hub/certificate.ts";
import type { OpenCluster } from "./cluster.ts";
import { type LocalStores, localStores } from "./local_stores.ts";
import type { Runtime } from "./runtime.ts";
import { openConfiguredStore } from "./store.ts";

/** The operations that the running node, the commands and the console all share. */
export interface Services extends AsyncDisposable {
  /** The last good config. */
  readonly config: Config;
  readonly runtime: Runtime;
  readonly outbox: Outbox;
  readonly inbox: Inbox;
  readonly requests: Requests;
  readonly channels: ChannelStore;
  readonly peers: AllPeers;
  readonly enrolment: Enrolment;
  readonly self: OwnPeer;
  readonly links: Links;
  readonly kv: KvStore;
  readonly vault: Vault;
  readonly audit: AuditLog;
  readonly raised: RaisedProblems;
  /** What is behind them on this machine, for recovery, upkeep, backup and rotation. */
  readonly local: LocalStores;
  /** Set on a hub with `[cluster]`. Then the outbox, the inbox, the peers, the links and the certificate are the cluster's. */
  readonly cluster?: OpenCluster;
  /** Throws if `reconfigure` would. */
  checkPeers(config: Config): void;
  /** Takes over a changed config's peers and file names. Throws, and changes nothing, if its peers are invalid. */
  reconfigure(config: Config): void;
  /** Calls the listener after each `reconfigure`. */
  onReconfigure(listener: () => void): Cancel;
}

/** Opens the store, and the cluster if there is one, and builds the services on them. It starts no listener. */
export async function openServices(
  initial: Config,
  runtime: Runtime,
  access: StoreOptions["access"],
): Promise<Services> {
  await using undo = new AsyncDisposableStack();
  const store = undo.adopt(await openConfiguredStore(initial, runtime, access), (store) => store.close());
  const local = localStores(store, initial, runtime);
  undo.defer(async () => {
    await Promise.all([local.outbox.upkeep.flush(), local.links.save(), local.siteReports.save(true)]);
  });

  const cluster = initial.cluster.servers &&
    undo.use(await (await import("./cluster.ts")).openCluster(initial, local, runtime, access));
  const { outbox, inbox, self, links, peers: stored } = cluster?.stores ?? local;
  const bundleHash: KeyedHash = cluster
    ? (login) => cluster.stores.self.bundleKey(String(login))
    : new BundleKeys(store).of;

  let config = initial;
  const configured = new ConfigPeers();
  const loadPeers = (into: ConfigPeers, next: Config): void => {
    try {
      into.replace(
        next.peers,
        next.peers.length > 0 && (cluster?.stores.isLoaded ?? true) ? stored.index() : undefined,
      );
    } catch (cause) {
      throw new StowlineError("invalid_config", `${next.path}, [[peers]]: ${messageOf(cause)}`, { cause });
    }
  };
  const reconfigured = new Listeners();
  const reconfigure = (next: Config): void => {
    loadPeers(configured, next);
    config = next;
    reconfigured.emit();
  };
  reconfigure(initial);
  const peers = new AllPeers(stored, configured, runtime.programPeers);
  const credentials = runtime.programCredentials?.(local.credentials, store.keys, local.audit) ?? local.credentials;

  const opened = undo.move();
  return {
    ...local,
    get config(): Config {
      return withHubUrl(config, self);
    },
    runtime,
    outbox,
    inbox,
    requests: inbox === local.inbox ? local.requests : NO_REQUESTS,
    self,
    links,
    peers,
    cluster,
    enrolment: new Enrolment(peers, bundleHash, () => hubAddress(config, self)),
    vault: new Vault(credentials, store.keys, local.audit, local.declaredCredentials),
    raised: new RaisedProblems(store),
    local,
    checkPeers: (next) => loadPeers(new ConfigPeers(), next),
    reconfigure,
    onReconfigure: (listener) => reconfigured.add(listener),
    [Symbol.asyncDispose]: () => opened.disposeAsync(),
  };
}
