import type { Transaction } from "../../store/sql.ts";
import { DEAD_LETTER, type MessageRow } from "../table/message_statements.ts";
import { spanOf } from "../table/runs.ts";
import type { InboxContext } from "./context.ts";
import { chargeFailure, notePassed, refuseRow } from "./failures.ts";
import type { Nack } from "./inbox.ts";
import { endLease } from "./leases.ts";

/** The reason of a nack that gives none. */
export const GIVEN_BACK = "The consumer gave it back.";

/**
 * Ends the leases of rows that a consumer has given back, and does with them what it asked. `isOnlyLane` says that the
 * nack named no other lane.
 */
export function giveBack(
  tx: Transaction,
  context: InboxContext,
  rows: readonly MessageRow[],
  nack: Nack,
  isOnlyLane: boolean,
): void {
  const { table, store: { db } } = context;
  const { sink } = nack;
  const reason = nack.reason || GIVEN_BACK;
  for (const { key } of rows) endLease(tx, key, db.steady.now() + (nack.retryAfterMs ?? 0));
  for (const lane of new Set(rows.map(({ lane }) => lane))) table.adjustCounts(tx, lane, 0, 0, 0);

  const waiting = rows.filter(({ status }) => status !== DEAD_LETTER);
  if (nack.deadLetter) {
    for (const row of waiting) refuseRow(tx, context, row, reason, sink);
    notePassed(tx, waiting);
    return;
  }
  if (nack.retryAfterMs !== undefined) {
    for (const row of nack.reason ? waiting : []) table.tellOfRow(tx, row, { kind: "failed", reason, sink });
    return;
  }
  const lanes = Map.groupBy(waiting, ({ lane }) => lane);
  for (const [lane, own] of lanes) {
    const head = tx.get(table.statements.selectWaiting, lane, 0);
    if (!head || head.key !== own[0]!.key) continue;
    chargeFailure(tx, context, {
      lane,
      head: head.first,
      count: spanOf(own),
      isOnlyLane,
      reason,
      sink,
    });
  }
}
