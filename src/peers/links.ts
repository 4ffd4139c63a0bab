import type { Cancel } from "../base/time/clock.ts";
import type { Database } from "../store/database.ts";
import { sql, type Transaction } from "../store/sql.ts";
import type { Traffic } from "./traffic.ts";

// What only a heartbeat changes can wait, and then a whole fleet shares one commit.
const SAVE_AFTER_MS = 1000;

const selectAll = sql("SELECT peer, state FROM links", [], { peer: "text", state: "text" });
const selectOne = sql("SELECT state FROM links WHERE peer = ?", ["text"], { state: "text" });
const replaceLink = sql("REPLACE INTO links VALUES (?, ?)", ["text", "text"]);

/** What can carry a tunnel. */
export const TRANSPORTS = ["grpc", "websocket"] as const;
export type TransportName = typeof TRANSPORTS[number];
/** Their names for people to read. */
export const TRANSPORT_LABELS: Record<TransportName, string> = { grpc: "gRPC", websocket: "WebSocket" };

/** What a node knows of the tunnel to one peer. Times are by the calendar. */
export interface LinkState {
  readonly connected: boolean;
  /** When `connected` last changed. */
  readonly since: number | null;
  /** When the peer was last heard. While it is connected, that is recent and not kept up to date. */
  readonly last_contact: number | null;
  readonly last_error: string | null;
  readonly address: string | null;
  /** What carries the tunnel, or last carried it. */
  readonly transport: TransportName | null;
  /** As an agent last reported them. */
  readonly version: string | null;
  readonly backlog: number | null;
  readonly dead_letters: number | null;
  /** How far this node's calendar is ahead of the hub's. */
  readonly clock_skew_ms: number | null;
  /** Set while two machines log in as one peer. */
  readonly conflict: string | null;
  readonly certificate_expires_at: number | null;
  readonly round_trip_ms: number | null;
  readonly traffic: Traffic | null;
  /** When this node's backlog for the peer will be gone. Null unless it is shrinking. */
  readonly drains_at: number | null;
}

/** The state of a peer that nothing is known of. */
export const NEVER_CONNECTED: LinkState = {
  connected: false,
  since: null,
  last_contact: null,
  last_error: null,
  address: null,
  transport: null,
  version: null,
  backlog: null,
  dead_letters: null,
  clock_skew_ms: null,
  conflict: null,
  certificate_expires_at: null,
  round_trip_ms: null,
  traffic: null,
  drains_at: null,
};

/** The state of the tunnel to each peer, by the peer's name. */
export interface Links {
  all(): ReadonlyMap<string, LinkState>;
  /** One peer's state, for the node that holds its tunnel. It never throws. */
  held?(peer: string): LinkState;
  /** Merges a change into the peer's state. */
  report(peer: string, change: Partial<LinkState>): void;
  /** Merges a change that is not worth a write. It is saved with the peer's next report. */
  note?(peer: string, change: Partial<LinkState>): void;
}

/**
 * Link states in the store. The running node keeps the states in memory, and saves a change so that commands can show
 * it. Where hubs share the store, each keeps only the states of the tunnels that it holds.
 */
export class SqliteLinks implements Links {
  #own: Map<string, LinkState> | undefined;
  readonly #unsaved = new Set<string>();
  #cancelSave: Cancel | undefined;

  constructor(private readonly db: Database) {}

  all(): ReadonlyMap<string, LinkState> {
    const { membership, reader } = this.db;
    if (!membership) return this.#own ?? this.#load();
    const states = this.#load();
    const elsewhere = membership.peersElsewhere(reader);
    // A hub that dies cannot report that its tunnels have ended.
    for (const [peer, state] of states) {
      if (state.connected && !elsewhere.has(peer)) states.set(peer, { ...state, connected: false, conflict: null });
    }
    for (const [peer, state] of this.#own ?? []) if (state.connected || !elsewhere.has(peer)) states.set(peer, state);
    return states;
  }

  held(peer: string): LinkState {
    const { membership, reader } = this.db;
    this.#own ??= membership ? new Map() : this.#load();
    const own = this.#own.get(peer);
    if (own || !membership) return own ?? NEVER_CONNECTED;
    try {
      return { ...parseState(reader.get(selectOne, peer)?.state ?? "{}"), connected: false, conflict: null };
    } catch {
      // The database is away, which must not end the process that reports.
      return NEVER_CONNECTED;
    }
  }

  report(peer: string, change: Partial<LinkState>): void {
    const before = this.held(peer);
    const after = { ...before, ...change };
    // An idle node must not write.
    if (JSON.stringify(after) === JSON.stringify(before)) return;
    if (after.connected !== before.connected) after.since = this.db.clock.wallMs();
    this.#own!.set(peer, after);
    this.#unsaved.add(peer);
    if (after.connected !== before.connected || after.last_error !== before.last_error) void this.save();
    else this.#cancelSave ??= this.db.clock.after(SAVE_AFTER_MS, () => void this.save());
  }

  note(peer: string, change: Partial<LinkState>): void {
    const before = this.held(peer);
    if (before.connected || !this.db.membership) this.#own!.set(peer, { ...before, ...change });
  }

  /** Marks every link as down. It runs at start-up, since no tunnel has outlived the last node. */
  recover(): Promise<void> {
    if (this.db.membership) return Promise.resolve();
    for (const peer of this.all().keys()) this.report(peer, { connected: false, conflict: null });
    return this.save();
  }

  /** Writes the changed states now. If that fails, they go with the next save. */
  async save(): Promise<void> {
    this.#cancelSave?.();
    this.#cancelSave = undefined;
    const peers = [...this.#unsaved];
    this.#unsaved.clear();
    if (peers.length === 0) return;
    await this.db.write((tx) => {
      for (const peer of peers) this.#write(tx, peer);
    }).catch(() => peers.forEach((peer) => this.#unsaved.add(peer)));
  }

  #write(tx: Transaction, peer: string): void {
    const { membership } = this.db;
    const state = this.#own!.get(peer);
    if (!state) return;
    if (membership && !state.connected) {
      tx.afterCommit(() => this.#own!.get(peer) === state && this.#own!.delete(peer));
      if (membership.peersElsewhere(tx, peer).size > 0) return;
    }
    tx.queue(replaceLink, peer, JSON.stringify(state));
  }

  #load(): Map<string, LinkState> {
    return new Map(this.db.reader.all(selectAll).map(({ peer, state }) => [peer, parseState(state)]));
  }
}

// It is only a display, and must not keep a node from starting.
function parseState(json: string): LinkState {
  try {
    return { ...NEVER_CONNECTED, ...JSON.parse(json) };
  } catch {
    return NEVER_CONNECTED;
  }
}
