import { sameBytes } from "../../../base/bytes/bytes.ts";
import {
  ACCEPTED,
  type InboxWriter,
  type Message,
  type PayloadDigest,
  type Transfer,
  type Verdict,
} from "../../../base/message/delivery.ts";
import { hasCode } from "../../../base/errors.ts";
import { storedSpelling } from "../../../base/text/names.ts";
import { examine, FULL, OUT_OF_TURN, UNAVAILABLE } from "../../../messages/inbox/verdicts.ts";
import type { QueueEdit } from "../queues/edit.ts";
import { bytesOf, type Entry } from "../queues/entries.ts";
import type { ObjectDraft } from "../storage/objects.ts";
import { tokenOf } from "../options.ts";
import type { Seen } from "./seen.ts";
import type { PeerQueues } from "../queues/peer_queues.ts";
import { channelsInUse, MAX_LANES } from "../queues/state.ts";
import { CallBatcher, mapBounded } from "../connection/concurrency.ts";

const WRONG_HASH: Verdict = { kind: "failed", reason: "The payload that arrived does not match its hash." };
const TOO_MANY_CHANNELS: Verdict = {
  kind: "busy",
  reason:
    `The receiver holds messages on ${MAX_LANES} channels of this sender, the most that it can. One must empty first.`,
  retryAfterMs: 2000,
};

interface Arrival {
  readonly channel: string;
  readonly after?: string;
  /** Each with its entry, or with the reason why it can have none. */
  readonly messages: readonly (readonly [string, Entry | Verdict])[];
}

/** The way into the inbox. What a peer sends while its last write is under way shares the next one. */
export class ClusterInboxWriters {
  readonly #groups = new CallBatcher<Arrival, Verdict[]>((peer, arrivals) =>
    this.queues.edit(peer, (edit) => this.#store(edit, arrivals))
  );

  constructor(private readonly queues: PeerQueues, private readonly seen: Seen) {}

  for(peer: string): InboxWriter {
    const spelled = (channel: string): string =>
      storedSpelling(channel, () => this.queues.state(peer)?.lanes.map((lane) => lane.channel) ?? []);
    return {
      accept: (channel, after, messages) =>
        this.#accept(peer, {
          channel: spelled(channel),
          after,
          messages: messages.map((each) => [each.id, this.#entry(channel, each)]),
        }),
      begin: (channel, message, digest) => this.#begin(peer, spelled(channel), message, digest).catch(verdictOf),
      // If this is lost, ids are only kept for longer.
      release: (heldFrom) => void this.seen.release(peer, heldFrom).catch(() => {}),
    };
  }

  #accept(peer: string, arrival: Arrival): Promise<Verdict[]> {
    return this.#groups.add(peer, arrival).catch((error) => arrival.messages.map(() => verdictOf(error)));
  }

  #entry(channel: string, message: Message, largeSize?: number): Entry | Verdict {
    const { limits, clock } = this.queues.storage;
    const size = examine(channel, message, limits, largeSize);
    if (typeof size !== "number") return size;
    const { id, sequence, ttlMs, content } = message;
    const createdAt = clock.wallMs();
    return { id, sequence, createdAt, expiresAt: ttlMs === undefined ? undefined : createdAt + ttlMs, size, content };
  }

  async #store(edit: QueueEdit, arrivals: readonly Arrival[]): Promise<Verdict[][]> {
    const { state } = edit;
    const ids = arrivals.flatMap((
      { after, messages },
    ) => [...after === undefined ? [] : [after], ...messages.map(([id]) => id)]);
    const seen = new Set((await this.seen.find(state, ids)).keys());
    const channels = channelsInUse(state);
    const isEmpty = state.lanes.every(({ waiting }) => !waiting.head);
    const fresh = new Map<string, Entry[]>();
    const verdicts: Verdict[][] = [];
    for (const { channel, after, messages } of arrivals) {
      if (after !== undefined && !seen.has(after)) {
        verdicts.push(messages.map(() => OUT_OF_TURN));
        continue;
      }
      const entries = messages.flatMap(([id, entry]) => "kind" in entry || seen.has(id) ? [] : [entry]);
      let count = entries.length;
      while (
        count > 0 &&
        !await this.queues.storage.room.admit(bytesOf(entries.slice(0, count)), isEmpty && fresh.size === 0)
      ) count >>= 1;
      let isFull = false;
      verdicts.push(messages.map(([id, entry]) => {
        if (isFull) return FULL;
        if (seen.has(id)) return ACCEPTED;
        if ("kind" in entry) return entry;
        if (!channels.has(channel) && channels.size >= MAX_LANES) return TOO_MANY_CHANNELS;
        isFull = count <= 0;
        if (isFull) return FULL;
        count--;
        seen.add(id);
        channels.add(channel);
        if (!fresh.has(channel)) fresh.set(channel, []);
        fresh.get(channel)!.push(entry);
        return ACCEPTED;
      }));
    }
    if (fresh.size === 0) return verdicts;

    const [packed] = await Promise.all([
      mapBounded(
        fresh,
        async ([channel, entries]) => ({ channel, entries, messageBlobs: await edit.pack(entries, true) }),
      ),
      this.seen.index(edit),
    ]);
    state.unindexed = [];
    for (const { channel, entries, messageBlobs } of packed) {
      const lane = edit.lane(channel);
      lane.total += entries.length;
      state.unindexed.push(...await edit.push(lane.waiting, messageBlobs));
    }
    return verdicts;
  }

  async #begin(peer: string, channel: string, message: Message, digest: PayloadDigest): Promise<Transfer | Verdict> {
    const { objects, room, sealing } = this.queues.storage;
    const entry = this.#entry(channel, message, digest.size);
    const sha256 = digest.sha256.toHex();
    // Behind the earlier calls, this answers "accepted" for a repeat, and else with the verdict that it is given.
    const unlessSeen = async (result: Entry | Verdict): Promise<Verdict> =>
      (await this.#groups.add(peer, { channel, messages: [[message.id, result]] }))[0]!;
    const known = await unlessSeen("kind" in entry ? entry : OUT_OF_TURN);
    if ("kind" in entry || known === ACCEPTED) return known;

    const name = `${this.queues.keyOf(peer)}.${tokenOf(sealing, "large", channel, message.id, sha256)}`;
    const draft: ObjectDraft = await objects.resume(name);
    if (!await room.admit(digest.size - draft.size)) return FULL;
    const finish = async (): Promise<Verdict> => {
      const arrived = await draft.finish();
      const whole = arrived.size === digest.size && sameBytes(arrived.sha256, digest.sha256);
      const verdict = await unlessSeen(whole ? { ...entry, large: { name, sha256 } } : WRONG_HASH);
      if (verdict === WRONG_HASH) await objects.discard(name, arrived.size);
      return verdict;
    };
    return {
      get offset(): number {
        return draft.size;
      },
      write: (bytes) => draft.write(bytes),
      // The sender still has what this fails to keep.
      suspend: () => draft.suspend().catch(() => {}),
      finish: () => finish().catch(verdictOf),
    };
  }
}

function verdictOf(error: unknown): Verdict {
  if (hasCode(error, "store_full")) return FULL;
  if (hasCode(error, "unavailable")) return UNAVAILABLE;
  throw error;
}
