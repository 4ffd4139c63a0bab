import { type Cancel, sleep } from "../../base/time/clock.ts";
import { hasCode, messageOf } from "../../base/errors.ts";
import { Listeners } from "../../base/listeners.ts";
import { DAY_MS } from "../../base/text/units.ts";
import type { OwnPeer } from "../../peers/own_peer.ts";
import type { Peer } from "../../peers/peer.ts";
import { Blobs } from "./storage/blobs.ts";
import { Bucket } from "./storage/bucket.ts";
import { ClusterInFlight } from "./outbox/in_flight.ts";
import { ClusterOwnPeer } from "./peers/own_peer.ts";
import { ClusterInbox } from "./inbox/inbox.ts";
import { KeyringLoader } from "./storage/keyring.ts";
import { ClusterLinks, type LinkRecord } from "./peers/links.ts";
import { Mirror } from "./storage/mirror.ts";
import { Nats, unavailable } from "./connection/nats.ts";
import { Objects } from "./storage/objects.ts";
import type { ClusterOptions } from "./options.ts";
import { ClusterOutbox } from "./outbox/outbox.ts";
import { ClusterPeers } from "./peers/peers.ts";
import { SharedSinkChannels } from "./peers/sink_channels.ts";
import type { ClusterStorage } from "./queues/peer_queues.ts";
import { allStreams, ensureStreams } from "./connection/streams.ts";
import { forgetEarly } from "./forget_early.ts";
import { Reserve } from "./storage/reserve.ts";
import { Room } from "./storage/room.ts";
import { sweep } from "./sweep.ts";

const TICK_MS = 2000;
const MAKE_ROOM_EVERY_MS = 10_000;
const SWEEP_EVERY_MS = DAY_MS;
/** A hub that has been without NATS for this long sends its agents to the others. */
const AWAY_AFTER_MS = 10_000;

/** A hub's stores, on JetStream. */
export class Cluster implements AsyncDisposable {
  readonly outbox: ClusterOutbox;
  readonly inbox: ClusterInbox;
  readonly peers: ClusterPeers;
  readonly self: ClusterOwnPeer;
  readonly links: ClusterLinks;
  readonly sinkChannels: SharedSinkChannels;
  readonly storage: ClusterStorage;
  /** Whether this hub should take agents. */
  isUp = false;
  /** Whether the keyring and the peers have been read. */
  isLoaded = false;
  /** Resolves when `isUp` has been decided once, or at once if NATS was away at the start. */
  firstCheck: Promise<void> = Promise.resolve();
  readonly #upOrDown = new Listeners();
  readonly #mirrors: { peers: Mirror<unknown>; links: Mirror<LinkRecord> };
  readonly #closed = new AbortController();
  #loading: Promise<void> | undefined;
  #lanesLoaded: Promise<unknown> | undefined;
  #problem: unknown = unavailable("NATS has not answered yet");

  constructor(options: ClusterOptions, localSelf: OwnPeer) {
    const nats = new Nats(options);
    const context = {
      ...options,
      nats,
      keyring: new KeyringLoader(nats, options),
      reserve: new Reserve(nats, options),
    };
    const inFlight = new ClusterInFlight();
    const storage: ClusterStorage = {
      ...context,
      blobs: new Blobs(context),
      objects: new Objects(context),
      room: new Room(context),
      lanes: new Mirror(context, "lanes"),
      index: new Bucket(context, "index"),
    };
    const peers = new Mirror<unknown>(context, "peers");
    const links = new Mirror<LinkRecord>(context, "links");
    storage.lanes.rewound.add(() => storage.blobs.clearCache());
    this.storage = storage;
    this.#mirrors = { peers, links };
    const checkLoaded = (): void => this.checkLoaded();
    this.links = new ClusterLinks(context, links, inFlight);
    this.peers = new ClusterPeers(context, peers as Mirror<Peer>, this);
    this.self = new ClusterOwnPeer(context, peers, localSelf, checkLoaded);
    this.sinkChannels = new SharedSinkChannels(context, peers as Mirror<string[]>);
    const syncLanes = async (): Promise<unknown> => {
      checkLoaded();
      return await storage.lanes.sync();
    };
    const syncLanesOnce = (): Promise<unknown> => {
      this.#lanesLoaded ??= syncLanes().catch((error) => {
        this.#lanesLoaded = undefined;
        throw error;
      });
      return this.#lanesLoaded;
    };
    this.inbox = new ClusterInbox(storage, syncLanes);
    this.outbox = new ClusterOutbox(
      storage,
      () => syncLanes().then(() => this.links.refresh()),
      syncLanesOnce,
      inFlight,
    );
  }

  /** A number that grows while `load` reads a large fleet. */
  get progress(): number {
    return this.#mirrors.peers.size;
  }

  /** Throws the reason until `load` has succeeded once. */
  checkLoaded(): void {
    if (!this.isLoaded) throw this.#problem;
  }

  /** Creates the streams if need be, and reads the keyring and the peers. */
  load(): Promise<void> {
    const { nats, keyring } = this.storage;
    this.#loading ??= (async () => {
      try {
        await ensureStreams(nats, this.storage);
        await keyring.refresh();
        await this.#mirrors.peers.sync();
        this.isLoaded = true;
      } catch (error) {
        this.#loading = undefined;
        this.#problem = hasCode(error, "unavailable") ? error : unavailable(messageOf(error));
        throw error;
      }
    })();
    return this.#loading;
  }

  /** Calls the listener whenever `isUp` changes. */
  onUpOrDown(listener: () => void): Cancel {
    return this.#upOrDown.add(listener);
  }

  /**
   * Starts a running hub's upkeep, which lasts until it is disposed of. While there is nothing to do it writes nothing.
   */
  run(): void {
    const { clock, random } = this.storage;
    const checked = Promise.withResolvers<void>();
    if (this.isLoaded) this.firstCheck = checked.promise;
    void this.#watchHealth(checked.resolve);
    void this.#repeat(TICK_MS, async () => {
      // Hubs that all see the same thing expire should not all act at once.
      await sleep(clock, random() * TICK_MS / 2, this.#closed.signal);
      await this.outbox.journal.settled();
      await this.outbox.expire();
      await this.inbox.expire();
    });
    void this.#repeat(TICK_MS, () => this.sinkChannels.save());
    void this.#repeat(MAKE_ROOM_EVERY_MS, async () => {
      // A pass that finds nothing to remove has read the whole index.
      if (await this.makeRoom() === 0) await sleep(clock, 5 * MAKE_ROOM_EVERY_MS, this.#closed.signal);
    });
    void sleep(clock, (1 + 59 * random()) * 60_000, this.#closed.signal).then(() =>
      this.#repeat(SWEEP_EVERY_MS, () => this.sweep())
    );
  }

  /**
   * Removes the records that are no longer needed, and returns how many. `laterMs` is added to the time of the servers'
   * latest write, which a wrong clock on this hub cannot move.
   */
  async sweep(laterMs = 0): Promise<number> {
    const { nats, lanes } = this.storage;
    const nowMs = Math.max(0, Date.parse((await nats.info(lanes.stream)).state.last_ts)) + laterMs;
    return await sweep(this.storage, this.outbox, this.inbox, nowMs);
  }

  /** Forgets ids before their time if they take the room of messages. See `forgetEarly`. */
  makeRoom(): Promise<number | undefined> {
    return forgetEarly(this.storage, this.outbox, this.inbox);
  }

  /** The server in use and the state of each stream, for `cluster status`. */
  async describe(): Promise<{ server: string; version: string; streams: StreamStatus[] }> {
    const { nats, name } = this.storage;
    const streams = await Promise.all(
      allStreams(name).map(async (stream) => {
        const { config, state, cluster } = await nats.info(stream);
        return {
          name: stream,
          leader: cluster?.leader ?? null,
          replicas: config.num_replicas,
          current: 1 + (cluster?.replicas?.filter(({ current }) => current).length ?? 0),
          records: state.messages,
          bytes: state.bytes,
          max_bytes: Math.max(0, config.max_bytes),
        };
      }),
    );
    const { connection } = await nats.session();
    return { server: connection.getServer(), version: connection.info?.version ?? "", streams };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { nats, lanes } = this.storage;
    this.#closed.abort();
    nats.retriesRequests = false;
    await this.links.save();
    for (const mirror of [lanes, ...Object.values(this.#mirrors)]) mirror.close();
    await nats.close();
  }

  async #watchHealth(checked: () => void): Promise<void> {
    const { nats, keyring, lanes, clock, log } = this.storage;
    const { signal } = this.#closed;
    const set = (isUp: boolean): void => {
      if (isUp === this.isUp || signal.aborted) return;
      this.isUp = isUp;
      nats.retriesRequests = isUp;
      this.#upOrDown.emit();
    };
    let goodMs = 0;
    let reported = "";
    while (!signal.aborted) {
      try {
        await this.load();
        await keyring.refresh();
        await Promise.all([this.#mirrors.peers, this.#mirrors.links, lanes].map((mirror) => mirror.check()));
        await this.links.check();
        if (reported || !this.isUp) {
          log.info("the cluster is up", {
            server: (await nats.session()).connection.getServer(),
          });
        }
        goodMs = clock.monotonicMs();
        reported = "";
        set(true);
      } catch (error) {
        if (reported !== messageOf(error) && !signal.aborted) {
          log.warn("the cluster is away", {
            error: messageOf(error),
          });
        }
        reported = messageOf(error);
        if (clock.monotonicMs() - goodMs > AWAY_AFTER_MS) set(false);
      }
      checked();
      await sleep(clock, this.isUp ? TICK_MS : TICK_MS / 4, signal);
    }
  }

  async #repeat(pauseMs: number, chore: () => Promise<unknown>): Promise<void> {
    const { clock, log } = this.storage;
    for (const { signal } = this.#closed; !signal.aborted; await sleep(clock, pauseMs, signal)) {
      if (!this.isUp) continue;
      await chore().catch((error) => {
        if (!hasCode(error, "unavailable")) log.warn("upkeep failed; will try again", { error: messageOf(error) });
      });
    }
  }
}

/** One stream, as `cluster status` shows it. */
export interface StreamStatus {
  readonly name: string;
  readonly leader: string | null;
  readonly replicas: number;
  /** The replicas that are up to date, with the leader. */
  readonly current: number;
  readonly records: number;
  readonly bytes: number;
  readonly max_bytes: number;
}
