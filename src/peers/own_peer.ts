import { hostname } from "node:os";
import * as v from "valibot";
import type { AuditRecorder } from "../audit/audit_log.ts";
import type { Cancel } from "../base/time/clock.ts";
import { Listeners } from "../base/listeners.ts";
import type { Config } from "../config/schema.ts";
import { Settings } from "../kv/settings.ts";
import type { Database } from "../store/database.ts";
import type { Store } from "../store/open.ts";
import type { Reader, Transaction } from "../store/sql.ts";

const KEY = "self";

const Stored = v.object({
  id: v.optional(v.string()),
  /** An agent's bearer token, the hub certificates that it accepts, and its key for bundles (hex). */
  token: v.optional(v.string()),
  pins: v.optional(v.array(v.string())),
  bundleKey: v.optional(v.string()),
  /** The URL in its last join token, and the SHA-256 of the last join token that its config gave it. */
  hubUrl: v.optional(v.string()),
  joinDigest: v.optional(v.string()),
  /** Until an agent has enrolled by a fleet token: that token, and the one that it has asked to log in with. */
  fleetToken: v.optional(v.string()),
  newToken: v.optional(v.string()),
  /** A hub's own certificate, and the fingerprints of others that it tells its agents to accept too. */
  certificate: v.optional(v.object({ certPem: v.string(), keyPem: v.string(), fingerprint: v.string() })),
  announcedPins: v.optional(v.array(v.string())),
});

/** This node's own name, and the secrets by which it logs in or is known. */
export type OwnPeerRecord = Readonly<v.InferOutput<typeof Stored>>;

/** The change that ends an enrolment by a fleet token. */
export const NOT_ENROLLING: OwnPeerRecord = { fleetToken: undefined, newToken: undefined };

/** Who this node is. */
export interface OwnPeer {
  /** The current record. Reads only the cache. */
  get(): OwnPeerRecord;
  /** Changes the record. The change is audited as `identity.<verb>`, without its secrets. */
  update(verb: string, actor: string, change: (self: OwnPeerRecord) => OwnPeerRecord): Promise<void>;
  onChange(listener: () => void): Cancel;
}

/** The config, in which an agent without `tunnel.url` has the URL of its join token. */
export function withHubUrl(config: Config, self: Pick<OwnPeer, "get">): Config {
  const hubUrl = config.role === "agent" && !config.tunnel.url && self.get().hubUrl;
  return hubUrl ? { ...config, tunnel: { ...config.tunnel, url: [hubUrl] } } : config;
}

/** The name that an agent asks for when it enrols by a fleet token. */
export function siteNameOf({ tunnel }: { readonly tunnel: { readonly name?: string } }): string {
  return tunnel.name ?? hostname();
}

/** The node's own record, sealed among the store's settings. */
export class SqliteOwnPeer implements OwnPeer {
  readonly get: () => OwnPeerRecord;
  readonly #db: Database;
  readonly #settings: Settings<OwnPeerRecord>;
  readonly #changed = new Listeners();

  constructor({ db, keys }: Store, private readonly audit: AuditRecorder) {
    this.#db = db;
    this.#settings = new Settings(keys.cipher, [{ name: "identity-v1", parse: (json) => v.parse(Stored, json) }]);
    this.get = db.watcher.cache("settings", () => this.read(db.reader), () => this.#changed.emit());
  }

  update(verb: string, actor: string, change: (self: OwnPeerRecord) => OwnPeerRecord): Promise<void> {
    return this.#db.write((tx) => this.change(tx, verb, actor, change));
  }

  /** The record as that reader or transaction sees it. */
  read(reader: Reader): OwnPeerRecord {
    return this.#settings.get(reader, KEY) ?? {};
  }

  /** Like `update`, in the caller's transaction. */
  change(tx: Transaction, verb: string, actor: string, change: (self: OwnPeerRecord) => OwnPeerRecord): void {
    const before = this.read(tx);
    const after = change(before);
    this.#settings.put(tx, KEY, after);
    const subject = after.id ?? "node";
    this.audit.record(tx, {
      actor,
      action: `identity.${verb}`,
      subject,
      before: publicPart(before),
      after: publicPart(after),
    });
  }

  onChange(listener: () => void): Cancel {
    return this.#changed.add(listener);
  }
}

function publicPart({ id, pins, certificate, announcedPins }: OwnPeerRecord): unknown {
  return { id, pins, certificate: certificate?.fingerprint, announced_pins: announcedPins };
}
