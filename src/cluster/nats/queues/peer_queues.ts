import { DAMAGED, EXPIRED } from "../../../messages/table/message_table.ts";
import type { Blobs } from "../storage/blobs.ts";
import type { Bucket, Context } from "../storage/bucket.ts";
import { Edit } from "./edit.ts";
import type { Fate } from "./entries.ts";
import type { Mirror } from "../storage/mirror.ts";
import type { Objects } from "../storage/objects.ts";
import { tokenOf } from "../options.ts";
import { isLost, type Item, Reader } from "./reader.ts";
import { type Lane, least, markOf, type PeerState } from "./state.ts";

const EXPIRY_PAGE = 2000;
const RECHECK_MS = 5000;

/** What both boxes are built on. */
export interface Storage extends Context {
  readonly blobs: Blobs;
  readonly objects: Objects;
  readonly lanes: Mirror<PeerState>;
  /** Ids and idempotency keys. Too many to keep in memory. */
  readonly index: Bucket<unknown>;
}

/** Why a waiting message cannot be handed on, if it cannot. */
export function unfitness(lane: Lane, item: Item, nowMs: number): Fate | undefined {
  const expired = item.expiresAt !== undefined && item.expiresAt <= nowMs;
  if (!expired && !isLost(item)) return undefined;
  const { attempts = 0 } = markOf(lane, item.ordinal);
  return expired ? { cause: "expired", reason: EXPIRED, attempts } : { cause: "damaged", reason: DAMAGED, attempts };
}

/** The documents of one box, one for each peer. */
export class Shelf {
  /** Runs before a change is written. */
  beforeWrite: (edit: Edit) => Promise<void> = () => Promise.resolve();
  readonly #keys = new Map<string, string>();

  constructor(readonly storage: Storage, readonly box: "outbox" | "inbox") {}

  keyOf(peer: string): string {
    if (!this.#keys.has(peer)) this.#keys.set(peer, `${this.box}.${tokenOf(this.storage.sealing, "peer", peer)}`);
    return this.#keys.get(peer)!;
  }

  /** As last watched. */
  state(peer: string): PeerState | undefined {
    return this.storage.lanes.value(this.keyOf(peer));
  }

  *states(): Generator<PeerState> {
    for (const [, state] of this.storage.lanes.entries(`${this.box}.`)) yield state;
  }

  reader(peer: string): Reader {
    return new Reader(this.storage.blobs, this.keyOf(peer));
  }

  /** Resolves once the change is replicated. `change` runs again if another hub was quicker. */
  async edit<T>(peer: string, change: (edit: Edit) => Promise<T>): Promise<T> {
    const { lanes, blobs, objects, log } = this.storage;
    const key = this.keyOf(peer);
    let last: { edit: Edit; result: T } | undefined;
    await lanes.update(key, async (state = { peer, lanes: [], nextPosition: 1 }) => {
      if (last) void blobs.discard(last.edit.drafts);
      const edit = new Edit(blobs, key, state);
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
    const expired = edit.buried.filter(({ fate }) => fate.cause === "expired").length;
    if (expired > 0) log.warn("messages expired and became dead letters", { box: this.box, count: expired });
    for (const { channel, id, fate: { cause } } of edit.buried) {
      const fields = { box: this.box, peer, channel, message_id: id, cause };
      log[cause === "expired" ? "debug" : "warn"]("a message became a dead letter", fields);
    }
    return result;
  }

  /** Sets aside a page of each lane's expired messages, except those that are in someone's hands. */
  async expire(isBusy: (peer: string, lane: Lane, item: Item) => boolean): Promise<void> {
    const nowMs = this.storage.clock.wallMs();
    const isDue = ({ waiting }: Lane): boolean => (waiting.expiresAt ?? Infinity) <= nowMs;
    for (const { peer } of [...this.states()].filter(({ lanes }) => lanes.some(isDue))) {
      await this.edit(peer, async (edit) => {
        for (const lane of edit.state.lanes.filter(isDue)) {
          const letters: [Item, Fate][] = [];
          let next: number | undefined;
          const due = edit.scan(lane.waiting, ({ expiresAt = Infinity }) => {
            if (expiresAt <= nowMs && letters.length < EXPIRY_PAGE) return true;
            next = least(next, expiresAt);
            return false;
          });
          for await (const items of due) {
            for (const item of items) {
              const fate = unfitness(lane, item, nowMs);
              if (fate && !isBusy(peer, lane, item)) letters.push([item, fate]);
              else next = least(next, fate ? nowMs + RECHECK_MS : item.expiresAt);
            }
          }
          lane.waiting.expiresAt = next;
          edit.changed = true;
          await edit.bury(lane, letters);
        }
      });
    }
  }
}
