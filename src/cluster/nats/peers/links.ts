import { randomBytes } from "../../../base/bytes/bytes.ts";
import type { Cancel } from "../../../base/time/clock.ts";
import { type Links, type LinkState, NEVER_CONNECTED } from "../../../peers/links.ts";
import type { ClusterContext } from "../storage/bucket.ts";
import type { ClusterInFlight, InFlightReport } from "../outbox/in_flight.ts";
import type { Mirror } from "../storage/mirror.ts";
import type { NatsSession } from "../connection/nats.ts";
import { tokenOf } from "../options.ts";
import { mapBounded } from "../connection/concurrency.ts";

const SAVE_AFTER_MS = 100;
/** An agent's backlog changes with every heartbeat, and is written no more often than this. */
const SAVE_COUNTS_EVERY_MS = 60_000;
const ANSWER_WITHIN_MS = 2000;
const MAX_IN_FLIGHT_REPORTS = 1000;

/** One agent's tunnel, as it is stored for all hubs. */
export interface LinkRecord {
  readonly peer: string;
  /** The run of a hub that wrote it. If that no longer answers, the agent is not connected, whatever this says. */
  readonly hub: string;
  readonly state: LinkState;
}

/** The tunnels of every hub. A record is written when a tunnel changes, and hubs are asked whether they live. */
export class ClusterLinks implements Links {
  readonly #hub = randomBytes(8).toHex();
  /** Of the agents that are connected here, or whose leaving is not saved yet. */
  readonly #own = new Map<string, LinkState>();
  /** By peer: when to save it. */
  readonly #due = new Map<string, number>();
  /** By peer: since when it has been connected to another hub as well. */
  readonly #alsoElsewhereSince = new Map<string, number>();
  #answeringHubs = new Set<string>();
  #subscribedSession: NatsSession | undefined;
  #cancelSave: Cancel | undefined;

  constructor(
    private readonly context: ClusterContext,
    private readonly mirror: Mirror<LinkRecord>,
    private readonly inFlight: ClusterInFlight,
  ) {}

  /** The other hubs that had agents, and answered, when they were last asked. */
  get otherHubs(): number {
    return this.#answeringHubs.size;
  }

  all(): ReadonlyMap<string, LinkState> {
    const all = new Map([...this.mirror.entries()].map(([, record]) => [record.peer, this.#shown(record)]));
    for (const [peer, state] of this.#own) {
      if (state.connected || !this.#elsewhere(peer)) all.set(peer, this.#withConflict(peer, state));
    }
    return all;
  }

  report(peer: string, change: Partial<LinkState>): void {
    const { clock } = this.context;
    const before = this.#own.get(peer) ??
      { ...this.mirror.value(this.#keyOf(peer))?.state ?? NEVER_CONNECTED, connected: false, conflict: null };
    const after = { ...before, ...change };
    if (JSON.stringify(after) === JSON.stringify(before)) return;
    if (after.connected !== before.connected) after.since = clock.wallMs();
    this.#own.set(peer, after);
    const canWait = JSON.stringify({ ...after, backlog: before.backlog, dead_letters: before.dead_letters }) ===
        JSON.stringify(before) && clock.wallMs() - after.since! > SAVE_AFTER_MS * 10;
    this.#schedule(peer, canWait ? SAVE_COUNTS_EVERY_MS : 0);
  }

  /** Asks the hubs that have agents whether they live, and what they have in flight. It writes nothing. */
  async refresh(): Promise<void> {
    const { nats, name, keyring } = this.context;
    await this.mirror.sync();
    const { connection } = await nats.session();
    const hubs = new Set(
      [...this.mirror.entries()].flatMap(([, { hub, state }]) => state.connected && hub !== this.#hub ? [hub] : []),
    );
    const answered = new Set<string>();
    const rows: InFlightReport[] = [];
    await mapBounded(hubs, async (hub) => {
      const answer = await connection.request(`${name}.hubs.${hub}`, "", { timeout: ANSWER_WITHIN_MS }).catch(() => {});
      if (!answer) return;
      rows.push(...JSON.parse(new TextDecoder().decode(await keyring.open(answer.data, "flights"))));
      answered.add(hub);
    });
    this.#answeringHubs = answered;
    this.inFlight.setOthers(rows);
  }

  /**
   * Keeps this hub answering the others, and notices an agent that is connected to two. A running hub calls this every
   * few seconds.
   */
  async check(): Promise<void> {
    const { nats, name, sealing, clock, heartbeatMs } = this.context;
    const session = await nats.session();
    if (session !== this.#subscribedSession) {
      const report = (): Uint8Array =>
        new TextEncoder().encode(JSON.stringify(this.inFlight.own(MAX_IN_FLIGHT_REPORTS)));
      session.connection.subscribe(`${name}.hubs.${this.#hub}`, {
        callback: (error, request) => {
          if (!error) request.respond(sealing.seal(report(), "flights"));
        },
      });
      this.#subscribedSession = session;
    }
    await this.refresh();
    for (const [peer, { connected }] of this.#own) {
      if (!connected || this.mirror.value(this.#keyOf(peer))?.hub === this.#hub) continue;
      // Another hub has written the record. A stream that the agent has left behind dies within three heartbeats.
      const sinceMs = this.#alsoElsewhereSince.get(peer) ?? clock.monotonicMs();
      if (this.#elsewhere(peer)) this.#alsoElsewhereSince.set(peer, sinceMs);
      else this.#alsoElsewhereSince.delete(peer);
      if (!this.#alsoElsewhereSince.has(peer)) this.#schedule(peer, 0);
      else if (clock.monotonicMs() - sinceMs > 5 * heartbeatMs) await this.#noteClone(peer, true);
    }
    await this.save();
  }

  /** Writes the states that are due. What fails is tried again later. */
  async save(): Promise<void> {
    this.#cancelSave?.();
    this.#cancelSave = undefined;
    const nowMs = this.context.clock.monotonicMs();
    const peers = [...this.#due].filter(([, dueMs]) => dueMs <= nowMs).map(([peer]) => peer);
    for (const peer of peers) this.#due.delete(peer);
    await mapBounded(peers, (peer) => this.#save(peer).catch(() => this.#due.set(peer, nowMs)));
  }

  async #save(peer: string): Promise<void> {
    const state = this.#own.get(peer);
    if (!state) return;
    await this.mirror.update(this.#keyOf(peer), (record) => {
      // An agent that has moved is reported by its new hub before its old one notices.
      const hasMoved = record?.state.connected && record.hub !== this.#hub &&
        (!state.connected || this.#alsoElsewhereSince.has(peer));
      return hasMoved ? undefined : { peer, hub: this.#hub, state };
    });
    if (state.connected || this.#own.get(peer) !== state) return;
    if (this.#alsoElsewhereSince.delete(peer)) await this.#noteClone(peer, false);
    if (this.#own.get(peer) === state) this.#own.delete(peer);
  }

  async #noteClone(peer: string, isCloned: boolean): Promise<void> {
    const conflict = !isCloned ? null : `Identity conflict: machines are connected as ${peer} to two hubs. ` +
      "One is a clone: give it a peer of its own with `stowline peer add` and `stowline join`.";
    if (!!this.mirror.value(this.#keyOf(peer))?.state.conflict === isCloned) return;
    if (conflict) this.context.log.error("identity conflict", { peer, problem: conflict });
    await this.mirror.update(
      this.#keyOf(peer),
      (record) => record && { ...record, state: { ...record.state, conflict } },
    );
  }

  #schedule(peer: string, delayMs: number): void {
    const { clock } = this.context;
    this.#due.set(peer, Math.min(this.#due.get(peer) ?? Infinity, clock.monotonicMs() + delayMs));
    if (delayMs === 0) this.#cancelSave ??= clock.after(SAVE_AFTER_MS, () => void this.save());
  }

  /** The hub that notices a clone notes it in the record, which the other hub wrote. */
  #withConflict(peer: string, state: LinkState): LinkState {
    return { ...state, conflict: state.conflict ?? this.mirror.value(this.#keyOf(peer))?.state.conflict ?? null };
  }

  #elsewhere(peer: string): boolean {
    const record = this.mirror.value(this.#keyOf(peer));
    return !!record?.state.connected && this.#answeringHubs.has(record.hub);
  }

  #shown({ hub, state }: LinkRecord): LinkState {
    if (!state.connected || this.#answeringHubs.has(hub)) return state;
    return { ...state, connected: false, since: null, conflict: null, last_error: "Its hub no longer answers." };
  }

  #keyOf(peer: string): string {
    return `link.${tokenOf(this.context.sealing, "peer", peer)}`;
  }
}
