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

/**
 * Whether an id may be forgotten: only when it is a week old, and its sender has since said that it no longer holds the
 * message.
 */
export function mayForget(state: PeerState | undefined, row: SeenRow, nowMs: number): boolean {
  return row[2] < nowMs - KEEP_MS && isReleased(state, row);
}

/** Whether the sender has said, since the message came, that it no longer holds it. */
export function isReleased(state: PeerState | undefined, [, sequence, , position]: SeenRow): boolean {
  const released = state?.released;
  return !!released && position < released.position && sequence < released.heldFrom;
}

/**
 * The ids that each peer has delivered, without JetStream's duplicate window. The write that stores messages also names
 * them as unindexed, and whoever next adds messages, or removes those, first copies their ids to the id pages. So an id
 * is always in one of the two places, whenever a hub dies.
 */
export class Seen {
  readonly idPages: IdPages<SeenRow>;
  /** By peer: its latest release, if that is not written yet. */
  readonly #unsaved = new Map<string, NonNullable<PeerState["released"]>>();

  constructor(private readonly queues: PeerQueues) {
    this.idPages = new IdPages(queues.storage, "seen");
    queues.beforeWrite = async (edit) => {
      if (edit.state.unindexed?.some(({ blob }) => edit.freed.some(([seq]) => seq === blob[0]))) await this.index(edit);
    };
  }

  /** Rows by id, with at least those of the ids that the peer had delivered when `state` was written. */
  async find(state: PeerState, ids: readonly string[]): Promise<Map<string, SeenRow>> {
    const reader = this.queues.reader(state.peer);
    // In this order: the blob goes only after its ids are in the id pages.
    const latest = await this.#unindexed(reader, state);
    const rows = await this.idPages.find(reader.key, ids, state.indexedAt);
    for (const row of latest) rows.set(row[0], row);
    return rows;
  }

  /** Copies the ids of the latest arrivals to the id pages. */
  async index(edit: QueueEdit): Promise<void> {
    await this.add(edit, await this.#unindexed(edit, edit.state));
    edit.state.unindexed = undefined;
  }

  /** Writes rows to the id pages, and notes in the peer's document the revision that has them. */
  async add({ key, state }: QueueEdit, rows: readonly SeenRow[]): Promise<void> {
    const nowMs = this.queues.storage.clock.wallMs();
    const revision = await this.idPages.add(key, rows, (row) => !mayForget(state, row, nowMs));
    state.indexedAt = Math.max(state.indexedAt ?? 0, revision);
  }

  /**
   * Notes that the peer holds nothing below `heldFrom`. Writes a few times a day at most, and not at all for a peer
   * that has sent nothing since.
   */
  async release(peer: string, heldFrom: number): Promise<void> {
    const at = this.queues.storage.clock.wallMs();
    const { released, nextPosition: position } = this.queues.state(peer) ?? {};
    if (position === undefined || (released?.heldFrom === heldFrom && released.position === position)) return;
    this.#unsaved.set(peer, { heldFrom, at, position });
    if (!released || at - released.at >= RELEASE_EVERY_MS) await this.#saveRelease(peer);
  }

  /** Writes the releases that would otherwise wait, so that their ids can be forgotten now. */
  async saveReleases(): Promise<void> {
    await mapBounded(this.#unsaved.keys(), (peer) => this.#saveRelease(peer));
  }

  async #saveRelease(peer: string): Promise<void> {
    const released = this.#unsaved.get(peer);
    if (!released) return;
    this.#unsaved.delete(peer);
    await this.queues.edit(peer, (edit) => {
      // The peer may have gone to another hub, and said more there.
      edit.changed = (edit.state.released?.position ?? 0) <= released.position;
      if (edit.changed) edit.state.released = released;
      return Promise.resolve();
    });
  }

  async #unindexed(reader: QueueReader, { unindexed = [] }: PeerState): Promise<SeenRow[]> {
    const items = (await mapBounded(unindexed, (ref) => reader.items(ref))).flat().filter((item) => !isLost(item));
    return items.map(({ id, sequence, createdAt, position }) => [id, sequence, createdAt, position]);
  }
}
