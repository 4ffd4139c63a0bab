import type { Cancel } from "../../../base/time/clock.ts";
import type {
  Backlog,
  OutboxReader,
  Outgoing,
  OutgoingPage,
  Settlement,
  WaitingChannel,
} from "../../../base/message/delivery.ts";
import { Listeners } from "../../../base/listeners.ts";
import type { DeadLetterInfo } from "../queues/entries.ts";
import type { ClusterInFlight } from "./in_flight.ts";
import type { IdPages } from "../storage/id_pages.ts";
import { sizeOf } from "../queues/ranges.ts";
import type { QueuedMessage } from "../queues/reader.ts";
import { type AckedRow, settle } from "./settle.ts";
import { type PeerQueues, whyUndeliverable } from "../queues/peer_queues.ts";
import { heldFrom, markOf, type StoredLane } from "../queues/state.ts";
import { CallBatcher } from "../connection/concurrency.ts";

const MESSAGE_OVERHEAD_BYTES = 200;

/** Each peer's part of the outbox, as the delivery loop sees it. A message's position is its sequence on the wire. */
export class ClusterOutboxReaders {
  readonly #watchers = new Map<string, Listeners>();
  readonly #settling = new CallBatcher<[string, readonly Settlement[]], void>(async (peer, calls) => {
    await this.queues.edit(peer, async (edit) => {
      for (const lane of edit.state.lanes) {
        const settlements = calls.flatMap(([channel, settlements]) => channel === lane.channel ? settlements : []);
        if (settlements.length > 0) await settle(edit, lane, settlements, this.queues.storage, this.acked);
      }
    });
    return calls.map(() => undefined);
  });

  constructor(
    private readonly queues: PeerQueues,
    private readonly inFlight: ClusterInFlight,
    private readonly acked: IdPages<AckedRow>,
  ) {
    queues.storage.lanes.changed.add((key) => this.#watchers.get(key)?.emit());
  }

  /** One peer's reader. `ready` is awaited before each read. */
  for(peer: string, ready: () => Promise<unknown>): OutboxReader {
    return {
      channels: () => ready().then(() => this.#channels(peer)),
      read: (...args) => ready().then(() => this.#read(peer, ...args)),
      settle: (channel, settlements) => this.#settling.add(peer, [channel, settlements]),
      noteInFlight: (channel, count, through) => this.inFlight.note(peer, channel, count, through),
      backlog: () => ready().then(() => this.#backlog(peer)),
      watch: (listener) => this.#watch(this.queues.keyOf(peer), listener),
    };
  }

  #channels(peer: string): WaitingChannel[] {
    const lanes = this.queues.state(peer)?.lanes.filter(({ waiting }) => waiting.head) ?? [];
    const order = lanes.length > 1 ? this.queues.storage.channels.list().map(({ name }) => name) : [];
    const rank = ({ channel }: StoredLane): number => order.includes(channel) ? order.indexOf(channel) : order.length;
    return lanes.sort((a, b) => rank(a) - rank(b)).map(({ channel, replays }) => ({ channel, replays }));
  }

  async #read(
    peer: string,
    channel: string,
    after: number,
    maxMessages: number,
    maxBytes: number,
  ): Promise<OutgoingPage> {
    for (;;) {
      const lane = this.queues.state(peer)?.lanes.find((lane) => lane.channel === channel);
      if (!lane) return { messages: [] };
      const undeliverable: number[] = [];
      const page = await this.#scan(peer, lane, after, maxMessages, maxBytes, undeliverable);
      if (undeliverable.length === 0) return page;
      // Later messages may pass these only once they are dead letters for every hub.
      await this.queues.edit(peer, async (edit) => {
        const lane = edit.lane(channel);
        const nowMs = this.queues.storage.clock.wallMs();
        const deadLetters = (await edit.pick(lane.waiting, "ordinal", undeliverable)).map((
          item,
        ) => [item, whyUndeliverable(lane, item, nowMs)]);
        await edit.deadLetter(
          lane,
          deadLetters.filter((letter): letter is [QueuedMessage, DeadLetterInfo] => letter[1] !== undefined),
        );
      });
    }
  }

  async #scan(
    peer: string,
    lane: StoredLane,
    after: number,
    maxMessages: number,
    maxBytes: number,
    undeliverable: number[],
  ): Promise<OutgoingPage> {
    const { clock, objects } = this.queues.storage;
    const messages: Outgoing[] = [];
    let rows = 0;
    let bytes = 0;
    for await (const items of this.queues.reader(peer).scan(lane.waiting, (ref) => ref.lastPosition > after)) {
      const nowMs = clock.wallMs();
      for (const item of items) {
        const { id, position, ordinal, createdAt, expiresAt, content, size, large } = item;
        if (position <= after) continue;
        bytes += content.length + MESSAGE_OVERHEAD_BYTES;
        if (rows > 0 && (bytes > maxBytes || large)) return { messages };
        const { until = 0, sends = 0 } = markOf(lane, ordinal);
        if (whyUndeliverable(lane, item, nowMs)) undeliverable.push(ordinal);
        else if (until > nowMs) return { messages, waitMs: Math.min(until, expiresAt ?? Infinity) - nowMs };
        else {
          messages.push({
            id,
            sequence: position,
            attempt: sends + 1,
            enqueuedAt: createdAt,
            ttlMs: expiresAt === undefined ? undefined : expiresAt - nowMs,
            content,
            large: large &&
              { size, sha256: Uint8Array.fromHex(large.sha256), read: (at) => objects.read(large.name, size, at) },
          });
        }
        rows++;
        if (rows >= maxMessages || large) return { messages };
      }
    }
    return { messages };
  }

  #backlog(peer: string): Backlog {
    const state = this.queues.state(peer) ?? { peer, lanes: [], nextPosition: 1 };
    const count = (queue: "waiting" | "dead"): number =>
      state.lanes.reduce((sum, lane) => sum + sizeOf(lane[queue].held), 0);
    return { waiting: count("waiting"), deadLetters: count("dead"), heldFrom: heldFrom(state) };
  }

  #watch(key: string, listener: () => void): Cancel {
    const listeners = this.#watchers.get(key) ?? new Listeners();
    this.#watchers.set(key, listeners);
    const cancel = listeners.add(listener);
    return () => {
      cancel();
      if (this.#watchers.get(key)?.size === 0) this.#watchers.delete(key);
    };
  }
}
