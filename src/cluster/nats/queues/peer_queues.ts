import { DAMAGED } from "../../../messages/table/damage.ts";
import { EXPIRED } from "../../../messages/table/message_table.ts";
import { tokenOf } from "../options.ts";
import type { Blobs } from "../storage/blobs.ts";
import type { Bucket, ClusterContext } from "../storage/bucket.ts";
import type { Mirror } from "../storage/mirror.ts";
import type { Objects } from "../storage/objects.ts";
import type { Room } from "../storage/room.ts";
import { QueueEdit } from "./edit.ts";
import type { DeadLetterInfo } from "./entries.ts";
import { isLost, type QueuedMessage, QueueReader } from "./reader.ts";
import { least, markOf, type PeerState, type StoredLane } from "./state.ts";

const EXPIRY_PAGE = 2000;
const RECHECK_MS = 5000;

/** What the outbox and the inbox are built on. */
export interface ClusterStorage extends ClusterContext {
  readonly blobs: Blobs;
  readonly objects: Objects;
  readonly room: Room;
  readonly lanes: Mirror<PeerState>;
  /** Ids and idempotency keys. Too many to keep in memory. */
  readonly index: Bucket<unknown>;
}

/** Why a waiting message cannot be handed on, if it cannot. */
export function whyUndeliverable(lane: StoredLane, item: QueuedMessage, nowMs: number): DeadLetterInfo | undefined {
  const expired = item.expiresAt !== undefined && item.expiresAt <= nowMs;
  if (!expired && !isLost(item)) return undefined;
  const { attempts = 0 } = markOf(lane, item.ordinal);
  return expired ? { cause: "expired", reason: EXPIRED, attempts } : { cause: "damaged", reason: DAMAGED, attempts };
}

/** The documents of the outbox or of the inbox, one for each peer. */
export class PeerQueues {
  /** Runs before a change is written. */
  beforeWrite: (edit: QueueEdit) => Promise<void> = () => Promise.resolve();
  readonly #keys = new Map<string, string>();

  constructor(readonly storage: ClusterStorage, readonly box: "outbox" | "inbox") {}

  /** The key of the peer's document, which does not show its name. */
  keyOf(peer: string): string {
    if (!this.#keys.has(peer)) this.#keys.set(peer, `${this.box}.${tokenOf(this.storage.sealing, "peer", peer)}`);
    return this.#keys.get(peer)!;
  }

  /** The peer's document as last watched. */
  state(peer: string): PeerState | undefined {
    return this.storage.lanes.value(this.keyOf(peer));
  }

  /** Every peer's document as last watched. */
  *states(): Generator<PeerState> {
    for (const [, state] of this.storage.lanes.entries(`${this.box}.`)) yield state;
  }

  reader(peer: string): QueueReader {
    return new QueueReader(this.storage.blobs, this.keyOf(peer));
  }

  /**
   * Changes the peer's document. Resolves once the change is replicated. `change` runs again if another hub was
   * quicker.
   */
  async edit<T>(peer: string, change: (edit: QueueEdit) => Promise<T>): Promise<T> {
    const { lanes, blobs, objects, log } = this.storage;
    const key = this.keyOf(peer);
    let last: { edit: QueueEdit; result: T } | undefined;
    await lanes.update(key, async (state = { peer, lanes: [], nextPosition: 1 }) => {
      if (last) void blobs.discard(last.edit.drafts);
      const edit = new QueueEdit(blobs, key, state, this.storage.clock.wallMs());
      try {
        last = { edit, result: await change(edit) };
        if (edit.changed) await this.beforeWrite(edit);
      } catch (error) {
        void blobs.discard(edit.drafts);
        throw error;
      }
      return edit.changed ? state : undefined;
    });
    const { edit, result } = last!;
    await blobs.discard(edit.freed);
    for (const { large, size } of edit.freedLarge) await objects.discard(large!.name, size);
    const expired = edit.newDeadLetters.filter(({ failure }) => failure.cause === "expired").length;
    if (expired > 0) log.warn("messages expired and became dead letters", { box: this.box, count: expired });
    for (const { channel, id, failure: { cause } } of edit.newDeadLetters) {
      const fields = { box: this.box, peer, channel, message_id: id, cause };
      log[cause === "expired" ? "debug" : "warn"]("a message became a dead letter", fields);
    }
    return result;
  }

  /** Makes dead letters of a page of each lane's expired messages, except those that are in flight or leased. */
  async expire(isBusy: (peer: string, lane: StoredLane, item: QueuedMessage) => boolean): Promise<void> {
    const nowMs = this.storage.clock.wallMs();
    const isDue = ({ waiting }: StoredLane): boolean => (waiting.expiresAt ?? Infinity) <= nowMs;
    for (const { peer } of [...this.states()].filter(({ lanes }) => lanes.some(isDue))) {
      await this.edit(peer, async (edit) => {
        for (const lane of edit.state.lanes.filter(isDue)) {
          const deadLetters: [QueuedMessage, DeadLetterInfo][] = [];
          let next: number | undefined;
          const due = edit.scan(lane.waiting, ({ expiresAt = Infinity }) => {
            if (expiresAt <= nowMs && deadLetters.length < EXPIRY_PAGE) return true;
            next = least(next, expiresAt);
            return false;
          });
          for await (const items of due) {
            for (const item of items) {
              const failure = whyUndeliverable(lane, item, nowMs);
              if (failure && !isBusy(peer, lane, item)) deadLetters.push([item, failure]);
              else next = least(next, failure ? nowMs + RECHECK_MS : item.expiresAt);
            }
          }
          lane.waiting.expiresAt = next;
          edit.changed = true;
          await edit.deadLetter(lane, deadLetters);
        }
      });
    }
  }
}
