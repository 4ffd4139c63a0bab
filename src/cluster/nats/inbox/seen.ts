import { DAY_MS } from "../../../base/text/units.ts";
import type { QueueEdit } from "../queues/edit.ts";
import { IdPages, KEEP_MS } from "../storage/id_pages.ts";
import { isLost, type QueueReader } from "../queues/reader.ts";
import type { PeerQueues } from "../queues/peer_queues.ts";
import type { PeerState } from "../queues/state.ts";
import { mapBounded } from "../connection/concurrency.ts";

const RELEASE_EVERY_MS = DAY_MS / 4;

/** The id, the sender's sequence, when it came, and its position. */
export type SeenRow = readonly [string, number, number, number];

/** An id goes only when it is a week old and its sender has since said that it no longer holds the message. */
export function mayForget(state: PeerState | undefined, [, sequence, at, position]: SeenRow, nowMs: number): boolean {
  const released = state?.released;
  return !!released && at < nowMs - KEEP_MS && position < released.position && sequence < released.heldFrom;
}

/**
 * The ids that each peer has delivered, without JetStream's duplicate window. The write that stores messages also names
 * them as unindexed, and whoever next adds messages, or removes those, first copies their ids to the ledger. So an id is
 * always in one of the two places, whenever a hub dies.
 */
export class Seen {
  readonly ledger: IdPages<SeenRow>;

  constructor(private readonly shelf: PeerQueues) {
    this.ledger = new IdPages(shelf.storage, "seen");
    shelf.beforeWrite = async (edit) => {
      if (edit.state.unindexed?.some(({ blob }) => edit.freed.some(([seq]) => seq === blob[0]))) await this.index(edit);
    };
  }

  /** Has at least those of the ids that the peer had delivered when `state` was written. */
  async find(state: PeerState, ids: readonly string[]): Promise<Map<string, SeenRow>> {
    const reader = this.shelf.reader(state.peer);
    // In this order: the blob goes only after its ids are in the ledger.
    const latest = await this.#unindexed(reader, state);
    const rows = await this.ledger.find(reader.key, ids, state.indexedAt);
    for (const row of latest) rows.set(row[0], row);
    return rows;
  }

  async index(edit: QueueEdit): Promise<void> {
    await this.add(edit, await this.#unindexed(edit, edit.state));
    edit.state.unindexed = undefined;
  }

  async add({ key, state }: QueueEdit, rows: readonly SeenRow[]): Promise<void> {
    const nowMs = this.shelf.storage.clock.wallMs();
    const revision = await this.ledger.add(key, rows, (row) => !mayForget(state, row, nowMs));
    state.indexedAt = Math.max(state.indexedAt ?? 0, revision);
  }

  /** Writes a few times a day at most, and not at all for a peer that has sent nothing since. */
  async release(peer: string, heldFrom: number): Promise<void> {
    const at = this.shelf.storage.clock.wallMs();
    const { released, nextPosition: position } = this.shelf.state(peer) ?? {};
    if (position === undefined || (released && at - released.at < RELEASE_EVERY_MS)) return;
    if (released?.heldFrom === heldFrom && released.position === position) return;
    await this.shelf.edit(peer, (edit) => {
      edit.state.released = { heldFrom, at, position };
      return Promise.resolve(edit.changed = true);
    });
  }

  async #unindexed(reader: QueueReader, { unindexed = [] }: PeerState): Promise<SeenRow[]> {
    const items = (await mapBounded(unindexed, (ref) => reader.items(ref))).flat().filter((item) => !isLost(item));
    return items.map(({ id, sequence, createdAt, position }) => [id, sequence, createdAt, position]);
  }
}
