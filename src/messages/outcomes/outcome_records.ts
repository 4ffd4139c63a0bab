import { utf8 } from "../../base/bytes/bytes.ts";
import { sequenceOf } from "../../base/message/message_id.ts";
import { OUTCOMES } from "../../base/message/own_channels.ts";
import type { Store } from "../../store/open.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";
import type { MessageSummary, OutboxStatus } from "../mailbox.ts";
import type { PeerFeatureList } from "../own/peer_features.ts";
import { unlessDamaged } from "../table/damage.ts";
import { noteReportsLost } from "./doubts.ts";
import type { MessageOutcome } from "./outcome.ts";
import type { OutcomeReport } from "./outcome_report.ts";
import { HAS_LEFT } from "./upkeep.ts";

const CANNOT_CONFIRM = "The receiving node cannot report outcomes: it runs an older release or another program, " +
  "or is a cluster on NATS. Go by the status, or upgrade that node.";
const MAY_BE_LOST = "The receiving node has gone back in time, as after a restore, and may have lost this message. " +
  "Find out there whether a consumer got it.";
const REPORT_MAY_BE_LOST = "Its outcome may have been lost: a node was restored or replaced, or the receiver had to " +
  "give up reports. Find out on the receiving node whether a consumer got the message.";
const REASON_GONE = "The reason was erased with the message's history, or is damaged.";

const insertWaiting = sql("INSERT INTO outcomes (sequence, message_id, lane, changed_tick) VALUES (?, ?, ?, ?)", [
  "int",
  "text",
  "int",
  "int",
]);
const selectRecord = sql(
  `SELECT peer, channel, state, is_final, changed_tick, sealed_reason
   FROM outcomes CROSS JOIN outbox_lanes l WHERE l.id = lane AND sequence = ? AND message_id = ?`,
  ["int", "text"],
  { peer: "text", channel: "text", state: "text", is_final: "int", changed_tick: "int", sealed_reason: "blob?" },
);
const updateRecord = sql(
  "UPDATE outcomes SET state = ?, is_final = ?, sealed_reason = ?, changed_tick = ? WHERE sequence = ?",
  ["text", "int", "blob?", "int", "int"],
);
const markUnconfirmed = sql(
  `UPDATE outcomes SET state = 'unconfirmed'
   WHERE state = 'waiting' AND lane IN (SELECT id FROM outbox_lanes WHERE peer = ?) AND ${HAS_LEFT}`,
  ["text"],
);
// A gap that an operator has cleared counts too, since that brings no message back.
const selectGapAround = sql(
  `SELECT found_at FROM gaps WHERE peer = ?1 AND box = 'outbox' AND channel = ?2
     AND last_sequence >= ?3 AND first_sequence <= ?3 LIMIT 1`,
  ["text", "text", "int"],
  { found_at: "int" },
);
const clearReason = sql("UPDATE outcomes SET sealed_reason = NULL WHERE sequence = ? AND message_id = ?", [
  "int",
  "text",
]);

type OutcomeRow = RowOf<typeof selectRecord>;

/** The associated data of an outcome's reason. */
export function outcomeIdentity(messageId: string): string {
  return `outcomes.reason/${messageId}`;
}

/** Removes the reason for which a sent message was refused, since it may quote the message. */
export function eraseOutcomeReason(tx: Transaction, messageId: string): void {
  tx.run(clearReason, sequenceOf(messageId), messageId);
}

/** The sender's record of each message that was sent with `confirm`. */
export class OutcomeRecords {
  constructor(private readonly store: Store, private readonly features: PeerFeatureList) {
    // What a peer took before its upgrade may have been consumed without a word.
    features.changing.add((tx, peer) => {
      if (features.understands(peer, OUTCOMES, tx) === "no") tx.run(markUnconfirmed, peer);
    });
  }

  /** Starts the records of new messages in one lane. */
  expect(tx: Transaction, lane: number, messages: readonly { id: string; sequence: number }[]): void {
    const tick = this.store.db.steady.now();
    tx.insertAll(insertWaiting, messages.map(({ id, sequence }) => [sequence, id, lane, tick]));
  }

  /** Takes a peer's word on the messages that were sent to it, and on no others. */
  apply(tx: Transaction, peer: string, { kind, ids, reason = "" }: OutcomeReport): void {
    if (kind === "lost") return noteReportsLost(tx, peer);
    const { db, keys: { cipher } } = this.store;
    for (const id of ids) {
      const sequence = sequenceOf(id);
      const row = tx.get(selectRecord, sequence, id);
      if (row?.peer !== peer || row.is_final === 1) continue;
      if (kind === "consumed") {
        tx.run(updateRecord, "consumed", 1, null, db.steady.now(), sequence);
      } else if (kind === "purged" && row.state === "refused") {
        // The refusal says more than the purge of its dead letter.
        tx.run(updateRecord, "refused", 1, row.sealed_reason, row.changed_tick, sequence);
      } else {
        const sealed = cipher.seal(utf8(reason), outcomeIdentity(id));
        tx.run(updateRecord, "refused", Number(kind === "purged"), sealed, db.steady.now(), sequence);
      }
    }
  }

  /** A message of the outbox, with its outcome if it has one. An answer may outlast the message's own record. */
  addTo(
    reader: Reader,
    id: string,
    message: MessageSummary<OutboxStatus> | undefined,
  ): MessageSummary<OutboxStatus> | undefined {
    const row = reader.get(selectRecord, sequenceOf(id), id);
    if (!row) return message;
    const answer = this.#answerIn(row, id);
    if (message) return { ...message, outcome: answer ?? this.#withoutAnswer(reader, row, message) };
    const { clock, steady } = this.store.db;
    const createdAt = clock.wallMs() + row.changed_tick - steady.now();
    const unknown = { attempts: 1, cause: null, reason: null, size: 0, createdAt };
    const { peer, channel } = row;
    return answer && { id, sequence: sequenceOf(id), peer, channel, status: "acked", ...unknown, outcome: answer };
  }

  #answerIn({ state, sealed_reason: sealed }: OutcomeRow, id: string): MessageOutcome | undefined {
    if (state === "consumed") return { state, reason: null };
    if (state !== "refused") return undefined;
    const opened = sealed && unlessDamaged(() => this.store.keys.cipher.open(sealed, outcomeIdentity(id)));
    return { state, reason: opened ? new TextDecoder().decode(opened) : REASON_GONE };
  }

  #withoutAnswer(reader: Reader, row: OutcomeRow, message: MessageSummary<OutboxStatus>): MessageOutcome {
    if (message.status === "dead_letter") return { state: "refused", reason: message.reason };
    const reason = this.#whyNoAnswerMayCome(reader, row, message);
    return reason ? { state: "unconfirmed", reason } : { state: "waiting", reason: null };
  }

  #whyNoAnswerMayCome(
    reader: Reader,
    { peer, channel, state }: OutcomeRow,
    { status, sequence }: MessageSummary<OutboxStatus>,
  ): string | undefined {
    const understands = this.features.understands(peer, OUTCOMES, reader);
    if (status !== "acked") return understands === "no" ? CANNOT_CONFIRM : undefined;
    // A node that can confirm says so before its first ACK.
    if (understands !== "yes" || state === "unconfirmed") return CANNOT_CONFIRM;
    if (reader.get(selectGapAround, peer, channel, sequence)) return MAY_BE_LOST;
    return state === "in_doubt" ? REPORT_MAY_BE_LOST : undefined;
  }
}
