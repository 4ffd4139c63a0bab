// Writing rows to the outbox, for new messages and for those that are folded into runs.
import { discard } from "../../base/bytes/pool.ts";
import { type Args, sql, type Transaction } from "../../store/sql.ts";
import { labelOf, type RowMember } from "../table/members.ts";
import { LABEL_PARAMS, ROW_OVERHEAD_BYTES } from "../table/message_statements.ts";
import type { RowSeals } from "../table/row_seals.ts";
import type { LaneKey } from "../table/sqlite_mailbox.ts";

const insertRow = sql(
  `INSERT INTO outbox (sequence, message_id, span, size, sizes, members, first_sequence, previous, lane,
     created_at, created_tick, expires_tick, spool, sealed)
   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
  [...LABEL_PARAMS, "int?", "int?", "int", "int", "int", "int?", "text?", "blob"],
);

/** One message of a row, with its encoded content. */
export interface RowContent extends RowMember {
  readonly content: Uint8Array;
}

/** What all the messages of a new row share. The times are those of the first. */
export interface RowState {
  readonly createdAt: number;
  readonly createdTick: number;
  readonly expiresTick: number | null;
  readonly spool: string | null;
}

/** A sealed row that is ready to be inserted. */
export interface NewRow {
  readonly values: Args<typeof insertRow.params>;
  readonly sealed: Uint8Array;
  /** The room that it takes. */
  readonly bytes: number;
}

/** Seals a pending row. `packed` is what `packContents` or a `RunCompressor` gives for these messages. */
export function newRow(
  seals: RowSeals,
  { id: lane, peer, channel }: LaneKey,
  messages: readonly RowMember[],
  packed: Uint8Array,
  { createdAt, createdTick, expiresTick, spool }: RowState,
): NewRow {
  const { sequence, message_id, span, size, sizes, members } = labelOf(messages);
  const sealed = seals.seal({ peer, channel, message_id, span, members }, packed);
  const { sequence: first, previous = null } = messages[0]!;
  const label = [sequence, message_id, span, size, sizes, members] as const;
  return {
    values: [...label, members ? first : null, previous, lane, createdAt, createdTick, expiresTick, spool, sealed],
    sealed,
    bytes: ROW_OVERHEAD_BYTES + sealed.length + (spool === null ? 0 : size),
  };
}

/** Inserts rows, several to a statement. That uses them up. */
export function insertRows(tx: Transaction, rows: readonly NewRow[]): void {
  tx.insertAll(insertRow, rows.map(({ values }) => values));
  for (const { sealed } of rows) discard(sealed);
}

/** The room that rows take together. */
export function bytesOfRows(rows: readonly { readonly bytes: number }[]): number {
  return rows.reduce((sum, { bytes }) => sum + bytes, 0);
}
