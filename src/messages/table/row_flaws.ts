// Damage to a row's plain columns, which SQLite cannot see and no seal covers, and which would strand its message.
import { DAY_MS } from "../../base/text/units.ts";
import { madeStatement, type Transaction } from "../../store/sql.ts";
import type { SteadyTime } from "../../store/steady_clock.ts";
import { membersOf, type RowLabel } from "./members.ts";

const BOXES = ["outbox", "inbox"] as const;
// Only a dead letter has a cause.
const WRONG_STATUS = "status NOT IN (1, 3, 4) OR (status < 4 AND cause IS NOT NULL)";
// A list of members starts with its first sequence, as a varint that SQL can write but not read: see id_list.ts.
const FIRST_ENTRY_HEX = Array.from({ length: 8 }, (_, index) => {
  const rest = `((4 * first_sequence + 1) >> ${7 * index})`;
  return `iif(${rest} > 0, printf('%02X', (${rest} & 127) + iif(${rest} > 127, 128, 0)), '')`;
}).join(" || ");
const WRONG_START = `iif(members IS NULL, first_sequence != sequence - span + 1,
  coalesce(first_sequence, 0) < 1 OR instr(hex(substr(members, 1, 8)), ${FIRST_ENTRY_HEX}) != 1)`;
const WRONG_PREVIOUS = "previous NOT BETWEEN 0 AND coalesce(first_sequence, sequence - span + 1) - 1";

/** Later than any retry that the outbox would set now. A receiver may ask for up to an hour. */
export function latestRetryTick(steady: SteadyTime, retryMaxMs: number): number {
  return steady.now() + 2 * retryMaxMs + DAY_MS / 12;
}

/** Queries that each give a sentence for damage that SQLite cannot see. No retry is ever due after `latestRetryTick`. */
export function rowFlawQueries(latestRetryTick: number): string[] {
  return [
    ...BOXES.map((box) =>
      `SELECT 'Row ' || rowid || ' of the ${box} has a wrong status.' FROM ${box} WHERE ${WRONG_STATUS}`
    ),
    `SELECT 'Row ' || rowid || ' of the outbox waits too long.' FROM outbox WHERE retry_tick > ${latestRetryTick}`,
    `SELECT 'Row ' || rowid || ' of the outbox is wrong about where it starts.' FROM outbox
     WHERE ${WRONG_START} OR ${WRONG_PREVIOUS}`,
  ];
}

/** Mends what `rowFlawQueries` find. The counters have to be corrected afterwards. */
export function mendRowStates(tx: Transaction, latestRetryTick: number): void {
  for (const box of BOXES) {
    tx.run(madeStatement(`UPDATE ${box} SET status = iif(cause IS NULL, 1, 4) WHERE ${WRONG_STATUS}`));
  }
  tx.run(madeStatement("UPDATE outbox SET retry_tick = 0 WHERE retry_tick > ?"), latestRetryTick);
  const selectWrong = `SELECT message_id, sequence, span, size, sizes, members FROM outbox WHERE ${WRONG_START}`;
  for (const row of tx.all(madeStatement(selectWrong)) as unknown[] as RowLabel[]) {
    const first = row.members && (membersOf(row)[0]?.sequence ?? row.sequence);
    tx.run(madeStatement("UPDATE outbox SET first_sequence = ? WHERE sequence = ?"), first, row.sequence);
  }
  // The receiver then remembers these ids one by one.
  tx.run(madeStatement(`UPDATE outbox SET previous = NULL WHERE ${WRONG_PREVIOUS}`));
}

/** Queries for a lane whose counter and whose rows disagree on whether anything waits. They read one row a lane. */
export const STRANDED_LANE_QUERIES: readonly string[] = BOXES.map((box) =>
  `SELECT 'The ${box} miscounts the messages of ' || peer || '/' || channel || '.' FROM ${box}_lanes l
   WHERE waiting < 0 OR (waiting > 0) != EXISTS (SELECT 1 FROM ${box} WHERE lane = l.id AND status < 4)`
);
