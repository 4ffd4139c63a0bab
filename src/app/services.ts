import type { AuditLog } from "../audit/audit_log.ts";
import { messageOf, StowlineError } from "../base/errors.ts";
import type { ChannelStore } from "../channels/channel.ts";
import type { Config } from "../config/schema.ts";
import { AllPeers } from "../identity/all_peers.ts";
import { ConfigPeers } from "../identity/config_peers.ts";
import { Enrolment } from "../identity/enrolment.ts";
import type { Links } from "../identity/links.ts";
import type { OwnIdentity } from "../identity/own_identity.ts";
import type { Inbox } from "../inbox/inbox.ts";
import type { KvStore } from "../kv/kv.ts";
import type { Outbox } from "../outbox/outbox.ts";
import type { StoreOptions } from "../store/open.ts";
import { Vault } from "../vault/vault.ts";
import { hubAddress } from "./certificates.ts";
import { type LocalStores, localStores } from "./local_stores.ts";
import type { Runtime } from "./runtime.ts";
import { openConfiguredStore } from "./store.ts";

/** The operations that the running node, the commands and the console all share. */
export interface Services extends AsyncDisposable {
  /** The last good one. */
  readonly config: Config;
  readonly runtime: Runtime;
  readonly outbox: Outbox;
  readonly inbox: Inbox;
  readonly channels: ChannelStore;
  readonly peers: AllPeers;
  readonly enrolment: Enrolment;
  readonly self: OwnIdentity;
  readonly links: Links;
  readonly kv: KvStore;
  readonly vault: Vault;
  readonly audit: AuditLog;
  /** What is behind them on this machine, for recovery, upkeep, backup and rotation. */
  readonly local: LocalStores;
  /** Takes over a changed config's peers and file names. Throws, and changes nothing, if its peers are invalid. */
  reconfigure(config: Config): void;
}

export async function openServices(
  initial: Config,
  runtime: Runtime,
  access: StoreOptions["access"],
): Promise<Services> {
  await using undo = new AsyncDisposableStack();
  const store = undo.adopt(await openConfiguredStore(initial, runtime, access), (store) => store.close());
  const local = localStores(store, initial, runtime);
  undo.defer(async () => void await Promise.all([local.outbox.upkeep.flush(), local.links.save()]));

  let config = initial;
  const configured = new ConfigPeers();
  const reconfigure = (next: Config): void => {
    try {
      configured.replace(next.peers, next.peers.length > 0 ? local.peers.index() : undefined);
    } catch (cause) {
      throw new StowlineError("invalid_config", `${next.path}, [[peers]]: ${messageOf(cause)}`, { cause });
    }
    config = next;
  };
  reconfigure(initial);
  const peers = new AllPeers(local.peers, configured);

  const opened = undo.move();
  return {
    ...local,
    get config(): Config {
      return config;
    },
    runtime,
    peers,
    enrolment: new Enrolment(peers, store.keys.hasher("bundle keys"), () => hubAddress(config, local.self)),
    vault: new Vault(local.credentials, store.keys, local.audit),
    local,
    reconfigure,
    [Symbol.asyncDispose]: () => opened.disposeAsync(),
  };
}
