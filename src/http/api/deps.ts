import type { Config } from "../../config/schema.ts";
import type { PeerResolver } from "../../peers/peer.ts";
import type { Inbox } from "../../messages/inbox/inbox.ts";
import type { KvStore } from "../../kv/kv.ts";
import type { Outbox } from "../../messages/outbox/outbox.ts";
import type { Vault } from "../../vault/vault.ts";
import type { Status } from "../../health/status.ts";
import type { Requests } from "../../messages/requests/request.ts";
import type { HttpDeps } from "../server/handler.ts";

/** What the API's routes take from the node. */
export interface ApiDeps extends HttpDeps {
  readonly role: Config["role"];
  readonly outbox: Outbox;
  readonly inbox: Inbox;
  readonly requests: Requests;
  readonly peers: PeerResolver;
  readonly kv: KvStore;
  readonly vault: Pick<Vault, "reveal">;
  /** Aborts when the node begins to shut down. */
  readonly closing: AbortSignal;
  /** The reason while messages cannot be stored safely, as on a clustered hub without NATS. */
  whyNotReady(): string | undefined;
  /** With `channels`, it counts only those. */
  status(channels?: readonly string[]): Promise<Status>;
}
