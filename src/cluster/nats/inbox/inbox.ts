import { MIB, randomBytes } from "../../../base/bytes/bytes.ts";
import { StoreError, StowlineError } from "../../../base/errors.ts";
import { Listeners } from "../../../base/listeners.ts";
import type { InboxWriter } from "../../../base/message/delivery.ts";
import { includesName } from "../../../base/text/names.ts";
import { sleep } from "../../../base/time/clock.ts";
import { whyNotInCluster } from "../../../channels/cluster_policy.ts";
import type { ClaimedMessage, ClaimRequest, Inbox, InboxLane, Nack } from "../../../messages/inbox/inbox.ts";
import type { InboxStatus } from "../../../messages/mailbox.ts";
import { DAMAGED, isDamage } from "../../../messages/table/damage.ts";
import { mapBounded } from "../connection/concurrency.ts";
import type { QueueEdit } from "../queues/edit.ts";
import { ClusterMailbox } from "../queues/mailbox.ts";
import { type ClusterStorage, PeerQueues } from "../queues/peer_queues.ts";
import { sizeOf } from "../queues/ranges.ts";
import type { QueuedMessage } from "../queues/reader.ts";
import { countMarked, type DeliveryState, markOf, type PeerState, setMarks, type StoredLane } from "../queues/state.ts";
import { claimFrom, freeAt, giveBack, type ParsedReceipt, parseReceipt } from "./claims.ts";
import { ClusterInboxWriters } from "./inbox_writers.ts";
import { Seen } from "./seen.ts";

const MAX_CLAIM_BYTES = 8 * MIB;

/** The inbox that all hubs share. */
export class ClusterInbox extends ClusterMailbox<InboxStatus, InboxLane> implements Inbox {
  readonly seen: Seen = new Seen(this.queues);
  readonly #writers = new ClusterInboxWriters(this.queues, this.seen);
  /** The peers that have messages waiting, so that a claim need not look at a whole fleet. */
  readonly #waiting = new Map<string, PeerState>();
  readonly #arrivals = new Listeners();

  constructor(storage: ClusterStorage, sync: () => Promise<unknown>) {
    super(new PeerQueues(storage, "inbox"), sync);
    storage.lanes.changed.add((key) => {
      const state = key.startsWith("inbox.") ? storage.lanes.value(key) : undefined;
      if (!state?.lanes.some(({ waiting }) => waiting.head)) {
        this.#waiting.delete(key);
        return;
      }
      this.#waiting.set(key, state);
      this.#arrivals.emit();
    });
  }

  writerFor(peer: string): InboxWriter {
    return this.#writers.for(peer);
  }

  checkConsumer(): never {
    throw new StowlineError("invalid_request", whyNotInCluster({ consumers: ["any"] })!.text);
  }

  async claim(request: ClaimRequest): Promise<ClaimedMessage[]> {
    if (request.consumer !== undefined) this.checkConsumer();
    const { clock, lanes } = this.storage;
    const deadlineMs = clock.monotonicMs() + request.waitMs;
    // An empty answer must not come from a watch that is behind.
    if (this.#lanes(request).every(({ lane }) => freeAt(lane) > clock.wallMs())) await lanes.sync();
    while (!request.signal?.aborted) {
      const changed = new AbortController();
      const wake = (): void => changed.abort(null);
      const stopListening = this.#arrivals.add(wake);
      request.signal?.addEventListener("abort", wake);
      try {
        const messages = await this.#claimReady(request);
        if (messages.length > 0) return messages;
        const leftMs = deadlineMs - clock.monotonicMs();
        const freeInMs = this.#lanes(request).reduce((soonest, { lane }) => Math.min(soonest, freeAt(lane)), Infinity) -
          clock.wallMs();
        if (leftMs <= 0 && freeInMs > 0) break;
        await sleep(clock, Math.max(0, Math.min(leftMs, freeInMs)), changed.signal);
      } finally {
        stopListening();
        request.signal?.removeEventListener("abort", wake);
      }
    }
    return [];
  }

  ack(receipts: readonly string[], channels?: readonly string[]): Promise<number> {
    return this.#changeLeased(receipts, channels, (edit, lane, items) => edit.remove(lane, lane.waiting, items));
  }

  nack(receipts: readonly string[], nack: Nack = {}, channels?: readonly string[]): Promise<number> {
    const rules = { nowMs: this.storage.clock.wallMs(), maxAttempts: this.storage.maxAttempts.inbox };
    return this.#changeLeased(receipts, channels, (edit, lane, items) => giveBack(edit, lane, items, nack, rules));
  }

  extend(receipts: readonly string[], leaseMs: number, channels?: readonly string[]): Promise<number> {
    const until = this.storage.clock.wallMs() + leaseMs;
    return this.#changeLeased(
      receipts,
      channels,
      (_, lane, items) => setMarks(lane, items.map(({ ordinal }) => [ordinal, { ...markOf(lane, ordinal), until }])),
    );
  }

  async payload(receipt: string): Promise<{ channel: string; size: number; chunks: AsyncIterable<Uint8Array> }> {
    const parsed = parseReceipt(receipt);
    const state = parsed && (await this.storage.lanes.get(parsed.key)).value;
    const lane = state?.lanes[parsed!.lane];
    const [item] = lane
      ? await this.queues.reader(state.peer).pick(lane.waiting, "ordinal", leasedOrdinals(lane, [parsed!]))
      : [];
    if (!item) throw new StoreError("not_found", "This receipt is no longer good. Claim the message again.");
    const failure = { cause: "damaged", reason: DAMAGED, attempts: 0 } as const;
    const setAside = (): Promise<number> =>
      this.#changeLeased([receipt], undefined, (edit, lane, [item]) => edit.deadLetter(lane, [[item!, failure]]));
    async function* chunks(stored: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
      try {
        yield* stored;
      } catch (error) {
        if (isDamage(error)) await setAside();
        throw error;
      }
    }
    return { channel: lane!.channel, size: item.size, chunks: chunks(this.payloadOf(item)) };
  }

  /** Makes dead letters of expired messages. A leased message is left to its consumer. */
  expire(): Promise<void> {
    return this.queues.expire((_, lane, { ordinal }) => this.#isLeased(markOf(lane, ordinal)));
  }

  protected summarize(
    peer: string,
    lane: StoredLane,
    waiting: number,
    dead_letter: number,
  ): Omit<InboxLane, "oldestMs"> {
    const leased = countMarked(lane, (mark) => this.#isLeased(mark));
    return {
      peer,
      channel: lane.channel,
      received: lane.total,
      counts: { ready: waiting - leased, leased, dead_letter },
    };
  }

  protected statusOf(_peer: string, lane: StoredLane, { ordinal }: QueuedMessage): InboxStatus {
    return this.#isLeased(markOf(lane, ordinal)) ? "leased" : "ready";
  }

  protected mayHave(_peer: string, lane: StoredLane, status: InboxStatus): boolean {
    return status === "ready" || (status === "leased" && lane.marks.some(([, , mark]) => this.#isLeased(mark)));
  }

  protected async positionOf(state: PeerState, id: string): Promise<number | undefined> {
    return (await this.seen.find(state, [id])).get(id)?.[3];
  }

  #isLeased({ leased = false, until = 0 }: DeliveryState): boolean {
    return leased && until > this.storage.clock.wallMs();
  }

  #lanes({ channels }: ClaimRequest): { peer: string; lane: StoredLane }[] {
    return [...this.#waiting.values()].flatMap(({ peer, lanes }) =>
      lanes.filter(({ waiting, channel }) => waiting.head && (!channels || includesName(channels, channel))).map((
        lane,
      ) => ({
        peer,
        lane,
      }))
    );
  }

  /** The lanes that have waited longest share `max`. The shortest go first, and leave the rest of their share to others. */
  async #claimReady(request: ClaimRequest): Promise<ClaimedMessage[]> {
    const { clock, maxAttempts } = this.storage;
    const chosen = this.#lanes(request).filter(({ lane }) => freeAt(lane) <= clock.wallMs())
      .sort((a, b) => a.lane.waiting.head!.createdAt - b.lane.waiting.head!.createdAt).slice(0, request.max)
      .map(({ peer, lane }) => ({ peer, channel: lane.channel, max: sizeOf(lane.waiting.held) }));
    let left = request.max;
    for (const [index, share] of chosen.toSorted((a, b) => a.max - b.max).entries()) {
      share.max = Math.min(share.max, Math.ceil(left / (chosen.length - index)));
      left -= share.max;
    }
    const rules = { token: randomBytes(12).toHex(), leaseMs: request.leaseMs, maxAttempts: maxAttempts.inbox };
    const maxBytes = MAX_CLAIM_BYTES / chosen.length;
    const taken = { messages: [] as ClaimedMessage[], bytes: 0 };
    await mapBounded(Map.groupBy(chosen, ({ peer }) => peer), async ([peer, shares]) => {
      if (taken.bytes >= MAX_CLAIM_BYTES) return;
      const claimed = await this.queues.edit(peer, async (edit) => {
        const claimed: ClaimedMessage[] = [];
        for (const { channel, max } of shares) {
          claimed.push(
            ...await claimFrom(edit, edit.lane(channel), { ...rules, max, maxBytes, nowMs: clock.wallMs() }),
          );
        }
        return claimed;
      });
      taken.messages.push(...claimed);
      taken.bytes += claimed.reduce((sum, { payload }) => sum + (payload?.length ?? 0), 0);
    }).catch((error) => {
      // What was leased must reach the consumer, or its lanes would wait for the lease to run out.
      if (taken.messages.length === 0) throw error;
    });
    return taken.messages;
  }

  async #changeLeased(
    texts: readonly string[],
    channels: readonly string[] | undefined,
    change: (edit: QueueEdit, lane: StoredLane, items: QueuedMessage[]) => Promise<void> | void,
  ): Promise<number> {
    const { lanes } = this.storage;
    const receipts = [...new Set(texts)].flatMap((text) => parseReceipt(text) ?? []);
    const counts = await mapBounded(Map.groupBy(receipts, ({ key }) => key), async ([key, ofPeer]) => {
      const state = lanes.value(key) ?? (await lanes.get(key)).value;
      return !state ? 0 : await this.queues.edit(state.peer, async (edit) => {
        let count = 0;
        for (const [index, ofLane] of Map.groupBy(ofPeer, ({ lane }) => lane)) {
          const lane = edit.state.lanes[index];
          if (!lane || (channels && !includesName(channels, lane.channel))) continue;
          const items = await edit.pick(lane.waiting, "ordinal", leasedOrdinals(lane, ofLane));
          if (items.length > 0) await change(edit, lane, items);
          count += items.length;
        }
        edit.changed = count > 0;
        return count;
      });
    });
    return counts.reduce((sum, count) => sum + count, 0);
  }
}

function leasedOrdinals(lane: StoredLane, receipts: readonly ParsedReceipt[]): number[] {
  return receipts.filter(({ ordinal, token }) => markOf(lane, ordinal).token === token).map(({ ordinal }) => ordinal);
}
