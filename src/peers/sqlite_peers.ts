import type { AuditRecorder } from "../audit/audit_log.ts";
import { StoreError } from "../base/errors.ts";
import { quote } from "../base/text/text.ts";
import type { Database } from "../store/database.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../store/sql.ts";
import { groupsOf } from "./groups.ts";
import {
  applyChange,
  describePeer,
  groupsField,
  type NewPeer,
  normalizePeer,
  type Peer,
  type PeerChange,
  type PeerStore,
} from "./peer.ts";
import { IndexedProvider, nameTaken, PeerIndex, shared } from "./peer_index.ts";

const PEERS =
  `SELECT *, (SELECT group_concat(fingerprint) FROM peer_fingerprints WHERE peer_id = p.peer_id) AS fingerprints
  FROM peers p`;
const COLUMNS = {
  peer_id: "text",
  display_name: "text",
  auth_token_hash: "text?",
  scopes: "text",
  resources: "text",
  enabled: "int",
  group_names: "text",
  fingerprints: "text?",
} as const;
const selectAll = sql(`${PEERS} ORDER BY peer_id`, [], COLUMNS);
const selectOne = sql(`${PEERS} WHERE peer_id = ?`, ["text"], COLUMNS);
const selectTokenHolder = sql("SELECT peer_id FROM peers WHERE auth_token_hash = ?", ["text?"], { peer_id: "text" });
const selectFingerprintHolder = sql(
  "SELECT peer_id FROM peer_fingerprints JOIN peers USING (peer_id) WHERE fingerprint = ?",
  ["text"],
  { peer_id: "text" },
);
const insertPeer = sql(
  "INSERT INTO peers VALUES (?, ?, ?, ?, ?, ?, ?)",
  ["text", "text", "text?", "text", "text", "int", "text"],
);
const insertFingerprint = sql("REPLACE INTO peer_fingerprints VALUES (?, ?)", ["text", "text"]);
const deletePeer = sql("DELETE FROM peers WHERE peer_id = ?", ["text"]);
const deleteFingerprints = sql("DELETE FROM peer_fingerprints WHERE peer_id = ?", ["text"]);

/** The peers in the node's own store. */
export class SqlitePeers extends IndexedProvider implements PeerStore {
  readonly index: () => PeerIndex;

  constructor(private readonly db: Database, private readonly audit: AuditRecorder) {
    super();
    this.index = db.watcher.cache(
      "peers",
      () => new PeerIndex(db.reader.all(selectAll).map(toPeer)),
      () => this.changed.emit(),
    );
  }

  // A login does not wait for the watcher to notice: once another process has committed, its change holds.
  override resolveFromToken(token: string): Peer | undefined {
    this.db.watcher.catchUp();
    return super.resolveFromToken(token);
  }

  override resolveFromFingerprint(fingerprint: string): Peer | undefined {
    this.db.watcher.catchUp();
    return super.resolveFromFingerprint(fingerprint);
  }

  addPeer(peer: NewPeer, actor: string): Promise<Peer> {
    return this.db.write((tx) => this.addWithin(tx, peer, actor));
  }

  /** Like `addPeer`, in the caller's transaction. */
  addWithin(tx: Transaction, peer: NewPeer, actor: string): Peer {
    if (this.has(tx, peer.peer_id)) throw nameTaken(peer.peer_id);
    return this.#save(tx, undefined, normalizePeer(peer), actor);
  }

  /** Whether a peer has this name. It reads the store, and not the cache. */
  has(reader: Reader, peerId: string): boolean {
    return load(reader, peerId) !== undefined;
  }

  /** The peer whose token has this hash, enabled or not. It reads the store, and not the cache. */
  withTokenHash(reader: Reader, hash: string): Peer | undefined {
    const holder = reader.get(selectTokenHolder, hash);
    return holder && load(reader, holder.peer_id);
  }

  putPeer(peer: NewPeer, actor: string): Promise<Peer> {
    return this.db.write((tx) => this.#save(tx, load(tx, peer.peer_id), normalizePeer(peer), actor));
  }

  updatePeer(peerId: string, change: PeerChange, actor: string): Promise<Peer> {
    return this.db.write((tx) => {
      const before = load(tx, peerId) ?? noSuchPeer(peerId);
      return this.#save(tx, before, applyChange(before, change), actor);
    });
  }

  removePeer(peerId: string, actor: string): Promise<void> {
    return this.db.write((tx) => {
      const before = describePeer(load(tx, peerId) ?? noSuchPeer(peerId));
      tx.run(deletePeer, peerId);
      this.audit.record(tx, { actor, action: "peer.remove", subject: peerId, before });
    });
  }

  #save(tx: Transaction, before: Peer | undefined, peer: Peer, actor: string): Peer {
    const { peer_id, display_name, auth_token_hash, scopes, resources, enabled } = peer;
    // Not left to the cascade: the `sqlite3` shell deletes a peer without it, and a namesake must inherit nothing.
    tx.run(deleteFingerprints, peer_id);
    tx.run(deletePeer, peer_id);
    const tokenHolder = tx.get(selectTokenHolder, auth_token_hash);
    if (tokenHolder) throw shared("token", peer_id, tokenHolder.peer_id);
    const groups = groupsOf(peer).join();
    tx.run(
      insertPeer,
      peer_id,
      display_name,
      auth_token_hash,
      scopes.join(),
      resources.join(),
      Number(enabled),
      groups,
    );
    for (const fingerprint of peer.fingerprints) {
      const holder = tx.get(selectFingerprintHolder, fingerprint);
      if (holder) throw shared("fingerprint", peer_id, holder.peer_id);
      tx.run(insertFingerprint, fingerprint, peer_id);
    }
    const action = `peer.${verbFor(before, peer)}`;
    this.audit.record(tx, {
      actor,
      action,
      subject: peer_id,
      before: before && describePeer(before),
      after: describePeer(peer),
    });
    return peer;
  }
}

/** The verb under which a change to a peer is audited. */
export function verbFor(before: Peer | undefined, after: Peer): string {
  if (!before) return "add";
  if (before.auth_token_hash !== after.auth_token_hash) return "rotate_token";
  if (before.enabled !== after.enabled) return after.enabled ? "enable" : "disable";
  return "update";
}

/** Throws `not_found` for this name. */
export function noSuchPeer(peerId: string): never {
  throw new StoreError("not_found", `There is no peer ${quote(peerId)}. See \`stowline peer list\`.`);
}

function load(reader: Reader, peerId: string): Peer | undefined {
  const row = reader.get(selectOne, peerId);
  return row?.peer_id === peerId ? toPeer(row) : undefined;
}

function toPeer(row: RowOf<typeof selectOne>): Peer {
  const split = (list: string | null): string[] => list ? list.split(",").map((item) => item.trim()) : [];
  return {
    peer_id: row.peer_id,
    display_name: row.display_name,
    auth_token_hash: row.auth_token_hash,
    fingerprints: split(row.fingerprints),
    scopes: split(row.scopes),
    resources: split(row.resources),
    enabled: row.enabled !== 0,
    ...groupsField(split(row.group_names)),
  };
}
