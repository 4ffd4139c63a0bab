import { NO_BYTES } from "../../base/bytes/bytes.ts";
import { hasCode } from "../../base/errors.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import type { MessageRow, MessageStatements } from "./message_statements.ts";
import type { RowSeals } from "./row_seals.ts";
import { firstKey, type KeyRange, memberOf, packContents, packSizes } from "./runs.ts";

const copyClaim = sql(
  "INSERT INTO inbox_claims SELECT ?2, token, leased, until_tick, attempts FROM inbox_claims WHERE position = ?1",
  ["int", "int"],
);

/**
 * Cuts a run so that the part of it in `range` is a row of its own. Every piece keeps the run's state. The rest is cut
 * into pieces of `bite`, since whoever takes a few messages will be back for as many, and a cut rewrites the whole row.
 */
export function cutRun(
  tx: Transaction,
  statements: MessageStatements,
  seals: RowSeals,
  row: MessageRow,
  [first, last]: KeyRange,
  bite: number,
): void {
  const { sealed } = tx.get(statements.selectSealed, row.key)!;
  const contents = unlessDamaged(() => seals.open(row, sealed));
  const reason = unlessDamaged(() => row.sealed_reason && seals.openReason(row, row.sealed_reason));
  const base = firstKey(row);
  for (let from = base, to; from <= row.key; from = to + 1) {
    to = Math.min(row.key, from < first ? first - 1 : from <= last ? last : from + bite - 1);
    const members = Array.from({ length: to - from + 1 }, (_, index) => memberOf(row, from - base + index));
    const { id, sequence } = members.at(-1)!;
    const place = { ...row, message_id: id, span: members.length };
    const [size, sizes] = packSizes(members.map(({ size }) => size));
    // The pieces of a damaged run are damaged too.
    const content = contents ? seals.seal(place, packContents(contents.slice(from - base, to - base + 1))) : NO_BYTES;
    if (to === row.key) return void tx.run(statements.shrinkRow, place.span, size, sizes, content, row.key);
    const sealedReason = typeof reason === "string" ? seals.sealReason(place, reason) : row.sealed_reason;
    tx.run(statements.insertPiece, row.key, to, sequence, id, place.span, size, sizes, sealedReason, content);
    if (statements.table === "inbox") tx.run(copyClaim, row.key, to);
  }
}

function unlessDamaged<T>(open: () => T): T | undefined {
  try {
    return open();
  } catch (error) {
    if (hasCode(error, "decryption")) return undefined;
    throw error;
  }
}
