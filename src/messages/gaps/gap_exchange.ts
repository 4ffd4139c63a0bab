import type { Verdict } from "../../base/message/delivery.ts";
import type { GapExchange, GapReport, SequenceGap } from "../../base/message/gap_report.ts";
import { epochOf, type Numbered, sequenceOf } from "../../base/message/message_id.ts";
import { isName } from "../../base/text/names.ts";
import { MAX_CHANNELS } from "../../channels/channel.ts";
import type { Store } from "../../store/open.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { hasSeen } from "../inbox/seen.ts";
import { noteReceiverLost } from "../outcomes/doubts.ts";
import { INBOX_STATEMENTS, OUTBOX_STATEMENTS } from "../table/message_statements.ts";
import { addGap, type Gap } from "./gap_list.ts";
import { lastResentIds } from "./resent_ids.ts";

// Long enough for a sender to hear of a gap, and to put its messages back in their lane.
const PAUSE_MS = 2000;
const STORE_ID = /^[0-9a-f]{32}$/;

const selectPeerStore = sql("SELECT store_id FROM peer_stores WHERE peer = ?", ["text"], { store_id: "text" });
const replacePeerStore = sql("REPLACE INTO peer_stores VALUES (?, ?)", ["text", "text"]);
const selectAccepted = sql(
  `SELECT channel, coalesce(accepted_id, '') AS id FROM outbox_lanes WHERE peer = ? AND accepted_id IS NOT NULL LIMIT ${MAX_CHANNELS}`,
  ["text"],
  { channel: "text", id: "text" },
);
const forgetAccepted = sql("UPDATE outbox_lanes SET accepted_id = NULL WHERE peer = ?", ["text"]);
const selectLacking = sql(
  `SELECT channel, first_sequence AS firstSequence, last_sequence AS lastSequence FROM gaps
   WHERE peer = ? AND box = 'inbox' ORDER BY found_at DESC LIMIT ${MAX_CHANNELS}`,
  ["text"],
  { channel: "text", firstSequence: "int", lastSequence: "int" },
);
const selectForgotten = sql("SELECT through_sequence FROM inbox_forgotten WHERE peer = ?", ["text"], {
  through_sequence: "int",
});
// Sequences of other epochs count only if none of this one is known: a sender that was restored uses them again.
const selectLastInRanges = sql(
  `SELECT coalesce(max(iif(epoch = ?2, last_sequence, NULL)), max(last_sequence)) AS last FROM inbox_ranges
   WHERE lane = ?1 AND last_sequence < ?3`,
  ["int", "text", "int"],
  { last: "int?" },
);
const selectLastListed = sql(
  `SELECT max(sequence) AS last FROM (
     SELECT sequence FROM inbox_seen WHERE peer = ?1 UNION ALL SELECT sequence FROM inbox_seen_runs WHERE peer = ?1)
   WHERE sequence < ?2`,
  ["text", "int"],
  { last: "int?" },
);

/** Finds gaps between this node's store and one peer's. */
export class SqliteGapExchange implements GapExchange {
  /** The gaps that this stream has just found, by channel. */
  readonly #fresh = new Map<string, { lastSequence: number; untilMs: number }>();

  constructor(private readonly store: Store, private readonly peer: string) {}

  knowsPeer(): boolean {
    return this.store.db.reader.get(selectPeerStore, this.peer) !== undefined;
  }

  report(): Promise<GapReport> {
    // Through the writer's queue, where the last stream's ACKs may still be waiting.
    return this.store.db.write((reader) => ({
      storeId: this.#storeId(),
      peerStoreId: reader.get(selectPeerStore, this.peer)?.store_id ?? "",
      accepted: [...reader.all(selectAccepted, this.peer), ...lastResentIds(reader, this.peer)],
      gaps: reader.all(selectLacking, this.peer),
    }));
  }

  async compare({ storeId, peerStoreId, accepted, gaps }: GapReport, isLive = false): Promise<boolean> {
    if (!STORE_ID.test(storeId)) return false;
    const { peer, store: { db } } = this;
    return await db.write((tx) => {
      const add = (box: Gap["box"], { channel, firstSequence: first, lastSequence: last }: SequenceGap): boolean =>
        addGap(tx, { box, peer, channel, first_sequence: first, last_sequence: last, found_at: db.clock.wallMs() });
      this.#notePeerStore(tx, storeId, peerStoreId !== "");
      for (const gap of gaps.slice(0, MAX_CHANNELS)) {
        if (tx.get(OUTBOX_STATEMENTS.selectLane, peer, gap.channel)) add("outbox", gap);
      }
      // It is empty if the first stream broke between an ACK and this node's first report.
      if (peerStoreId !== "" && peerStoreId !== this.#storeId()) return false;
      const found = accepted.slice(0, 2 * MAX_CHANNELS).flatMap(({ channel, id }) =>
        this.#gapUpTo(tx, channel, id) ?? []
      );
      const added = found.filter((gap) => add("inbox", gap));
      const untilMs = db.clock.monotonicMs() + PAUSE_MS;
      if (isLive) {
        for (const { channel, lastSequence } of added) this.#fresh.set(channel, { lastSequence, untilMs });
      }
      return added.length > 0;
    });
  }

  /** Turns away, for a moment, a message that would pass those of a gap which its sender may be about to fill. */
  pauseFor(channel: string, { sequence }: Numbered): Verdict | undefined {
    const gap = this.#fresh.get(channel);
    if (!gap || sequence <= gap.lastSequence || this.store.db.clock.monotonicMs() >= gap.untilMs) return undefined;
    return {
      kind: "busy",
      reason: "The receiver has lost earlier messages, and waits for them.",
      retryAfterMs: PAUSE_MS,
    };
  }

  /** What another store accepted says nothing about this one, and it will report no outcome. */
  #notePeerStore(tx: Transaction, storeId: string, knowsUs: boolean): void {
    const known = tx.get(selectPeerStore, this.peer)?.store_id;
    if (known !== undefined && (known !== storeId || !knowsUs)) noteReceiverLost(tx, this.peer);
    if (known === storeId) return;
    if (known !== undefined) tx.run(forgetAccepted, this.peer);
    tx.run(replacePeerStore, this.peer, storeId);
  }

  /** The gap that ends in this message. Undefined if the inbox knows it, or may have forgotten it in the usual way. */
  #gapUpTo(reader: Reader, channel: string, id: string): SequenceGap | undefined {
    const { peer } = this;
    const lastSequence = sequenceOf(id);
    const forgottenThrough = reader.get(selectForgotten, peer)?.through_sequence ?? 0;
    if (!isName(channel) || lastSequence <= forgottenThrough) return undefined;
    const lane = reader.get(INBOX_STATEMENTS.selectLane, peer, channel)?.id;
    if (hasSeen(reader, peer, lane, id)) return undefined;
    const lastKnown = lane === undefined
      ? null
      : reader.get(selectLastInRanges, lane, epochOf(id), lastSequence)!.last ??
        reader.get(selectLastListed, peer, lastSequence)!.last;
    return { channel, firstSequence: Math.max(lastKnown ?? 0, forgottenThrough) + 1, lastSequence };
  }

  /** It differs for each peer, so an agent that enrols under a new name starts afresh. */
  #storeId(): string {
    return this.store.keys.hasher("store id")(this.peer).subarray(0, 16).toHex();
  }
}
