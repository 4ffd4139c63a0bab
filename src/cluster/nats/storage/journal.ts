import { utf8 } from "../../../base/bytes/bytes.ts";
import { sleep } from "../../../base/time/clock.ts";
import type { BlobId } from "./blobs.ts";
import { Bucket, type Document } from "./bucket.ts";
import { numberedId } from "../queues/entries.ts";
import { unavailable } from "../connection/nats.ts";
import type { PeerQueues } from "../queues/peer_queues.ts";
import type { MessageBlob } from "../queues/state.ts";
import { mapBounded } from "../connection/concurrency.ts";

/** The key of the journal's head, and the owner of its blobs. */
export const JOURNAL_KEY = "journal";
/** How long another hub is given to finish its own turn. */
const HELP_AFTER_MS = 1500;
const REMEMBERED_TURNS = 4;

/**
 * One peer's share of a send. Its messages get consecutive positions, in this order. It is stored as JSON, so
 * `parcels`, the blobs of a run, keeps its name.
 */
export interface PeerPart {
  readonly peer: string;
  readonly runs: readonly { readonly channel: string; readonly parcels: readonly MessageBlob[] }[];
}

/** Where a message is in a send, and the start of its id. */
export interface SendPosition {
  readonly part: number;
  readonly offset: number;
  readonly idStart: string;
}

/** All that one send will write, stored before any of it is. */
export interface SendIntent {
  readonly parts: readonly PeerPart[];
  readonly keys: readonly (SendPosition & { readonly key: string; readonly request: string })[];
}

/** What an idempotency key stands for. */
export interface KeyRecord {
  readonly request: string;
  readonly peer: string;
  readonly id: string;
  readonly sequence: number;
}

/** The journal's one document. A turn is one send, and turns are numbered from 1. */
export interface JournalHead {
  readonly turn: number;
  /** Whether a send has been committed and not yet carried out. */
  readonly pending?: BlobId;
  /** The index has the keys of every finished turn at this revision. */
  readonly keysAt: number;
}

/** Adds a peer's share to its outbox, and returns the first position. With a `turn`, it is safe to repeat. */
export function append(queues: PeerQueues, { peer, runs }: PeerPart, turn?: number): Promise<number | undefined> {
  return queues.edit(peer, async (edit) => {
    const { state, state: { turns = [], nextPosition } } = edit;
    if (turn !== undefined) {
      if ((turns[0]?.[0] ?? 0) >= turn) return turns.find(([each]) => each === turn)?.[1];
      state.turns = [[turn, nextPosition], ...turns.slice(0, REMEMBERED_TURNS - 1)];
    }
    for (const { channel, parcels } of runs) await edit.push(edit.lane(channel).waiting, parcels);
    return nextPosition;
  });
}

/**
 * Makes a send that changes several documents all or nothing: one for each agent and each idempotency key. One write
 * commits its intent, and if the hub then dies, any other carries it out.
 */
export class Journal {
  readonly keys: Bucket<KeyRecord>;
  readonly #heads: Bucket<JournalHead>;

  constructor(private readonly queues: PeerQueues) {
    this.keys = new Bucket(queues.storage, "index");
    this.#heads = new Bucket(queues.storage, "index");
  }

  async pending(): Promise<boolean> {
    return (await this.#heads.get(JOURNAL_KEY)).value?.pending !== undefined;
  }

  /** The head, once no turn is pending. */
  async settled(): Promise<Document<JournalHead>> {
    const { clock, random } = this.queues.storage;
    for (let turn = 0, sinceMs = 0;;) {
      const head = await this.#heads.get(JOURNAL_KEY);
      if (!head.value?.pending) return head;
      if (head.value.turn !== turn) {
        turn = head.value.turn;
        sinceMs = clock.monotonicMs();
      }
      const waitedMs = clock.monotonicMs() - sinceMs;
      if (waitedMs < HELP_AFTER_MS) await sleep(clock, random() * (2 + waitedMs / 4));
      else await this.#carryOut(head.value);
    }
  }

  /**
   * Commits a send and carries it out. Returns each part's first position, or undefined if another hub has had a turn
   * since `head` was read.
   */
  async commit(head: Document<JournalHead>, intent: SendIntent): Promise<number[] | undefined> {
    const { blobs } = this.queues.storage;
    const { turn = 0, keysAt = 0 } = head.value ?? {};
    const { blob: pending } = await blobs.put(JOURNAL_KEY, utf8(JSON.stringify(intent)));
    const next = { turn: turn + 1, keysAt, pending };
    if (!await this.#heads.write(JOURNAL_KEY, head, next)) {
      void blobs.discard([next.pending]);
      return undefined;
    }
    const positions = await this.#carryOut(next, intent).catch(() => undefined);
    if (positions) return positions;
    throw unavailable("the messages were stored, but their receipts are not known");
  }

  async #carryOut({ turn, pending, keysAt }: JournalHead, known?: SendIntent): Promise<number[] | undefined> {
    const { blobs } = this.queues.storage;
    const bytes = known ? undefined : await blobs.get(JOURNAL_KEY, { blob: pending! });
    const stored: SendIntent = bytes ? JSON.parse(new TextDecoder().decode(bytes)) : { parts: [], keys: [] };
    const { parts, keys } = known ?? stored;
    const positions = await mapBounded(parts, (part) => append(this.queues, part, turn));
    // Later turns have come and gone, so another hub has finished this one.
    if (!positions.every((position) => position !== undefined)) return undefined;
    await mapBounded(keys, async ({ key, request, part, offset, idStart }) => {
      const sequence = positions[part]! + offset;
      const record = { request, peer: parts[part]!.peer, id: numberedId(idStart, sequence), sequence };
      const written = await this.keys.write(key, { revision: 0, writes: [] }, record) ??
        await this.keys.update(key, (now) => now ? undefined : record);
      keysAt = Math.max(keysAt, written.revision);
    });
    await this.#heads.update(JOURNAL_KEY, (head) => head?.turn === turn && head.pending ? { turn, keysAt } : undefined);
    await blobs.discard([pending!]);
    return positions;
  }
}
