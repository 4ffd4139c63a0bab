import { NO_BYTES } from "../../base/bytes/bytes.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { unlessDamaged } from "./damage.ts";
import { keysOf, type LaneRange, type RowExtent } from "./keys.ts";
import { labelOf, membersOf, type RowLabel } from "./members.ts";
import { type MessageRow, type MessageStatements, ROW_OVERHEAD_BYTES } from "./message_statements.ts";
import type { RowSeals } from "./row_seals.ts";
import { packContents } from "./runs.ts";

const copyClaim = sql(
  "INSERT INTO inbox_claims SELECT ?2, token, leased, until_tick, attempts FROM inbox_claims WHERE position = ?1",
  ["int", "int"],
);

/** What a split needs of a row. `sealed` spares it a read. */
export type SplittableRow =
  & RowExtent
  & RowLabel
  & Pick<MessageRow, "lane" | "peer" | "channel" | "previous" | "bytes" | "sealed_reason">
  & { readonly sealed?: Uint8Array | null };

/** One of the rows that a run has become. */
export type RunPiece = RowExtent & RowLabel & { readonly sealed: Uint8Array };

/**
 * Splits a run so that the part of it in `range` is a row of its own. Every piece keeps the run's state. What follows
 * the range goes into pieces of `pieceSpan`, since whoever takes a few messages will be back for as many, and a split
 * rewrites the whole row. It gives no pieces if damage has left no way to tell the run's messages apart.
 */
export function splitRun(
  tx: Transaction,
  statements: MessageStatements,
  seals: RowSeals,
  row: SplittableRow,
  range: LaneRange,
  pieceSpan: number | undefined,
): RunPiece[] {
  const keys = keysOf(row);
  const members = membersOf(row);
  if (!areConsistent(row, keys) || members.length !== keys.length) return [];
  const sealed = row.sealed ?? tx.get(statements.selectSealed, row.key)!.sealed;
  const contents = unlessDamaged(() => seals.open(row, sealed));
  const reason = unlessDamaged(() => row.sealed_reason && seals.openReason(row, row.sealed_reason));

  const pieces: RunPiece[] = [];
  let start = 0;
  let addedBytes = -row.bytes;
  for (const end of pieceEnds(keys, range, pieceSpan)) {
    const label = labelOf(members.slice(start, end));
    const place = { peer: row.peer, channel: row.channel, ...label };
    // The pieces of a damaged run are damaged too.
    const packed = contents && packContents(contents.slice(start, end).map((content) => ({ content })));
    const content = packed ? seals.seal(place, packed) : NO_BYTES;
    const sealedReason = typeof reason === "string" ? seals.sealReason(place, reason) : row.sealed_reason;
    const previous = start === 0 || row.previous === null ? row.previous : members[start - 1]!.sequence;
    const key = keys[end - 1]!;
    const isLast = end === keys.length;
    tx.queue(
      isLast ? statements.shrinkRow : statements.insertPiece,
      row.key,
      key,
      keys[start]!,
      previous,
      members[start]!.laterMs ?? 0,
      label.sequence,
      label.message_id,
      label.span,
      label.size,
      label.sizes,
      label.members,
      sealedReason,
      content,
    );
    if (!isLast && statements.table === "inbox") tx.queue(copyClaim, row.key, key);
    addedBytes += ROW_OVERHEAD_BYTES + content.length;
    pieces.push({ ...label, first: keys[start]!, key, sealed: content });
    start = end;
  }
  tx.queue(statements.adjustCounts, 0, 0, addedBytes, row.lane);
  return pieces;
}

/** The index behind each piece's last message. */
function pieceEnds(keys: readonly number[], { first, last }: LaneRange, pieceSpan: number | undefined): number[] {
  const before = keys.filter((key) => key < first).length;
  const through = keys.filter((key) => key <= last).length;
  const step = pieceSpan ?? (through - before || Infinity);
  const ends = [before, through];
  for (let end = through + step; end < keys.length; end += step) ends.push(end);
  return [...new Set([...ends, keys.length])].filter((end) => end > 0);
}

function areConsistent(row: RowExtent, keys: readonly number[]): boolean {
  return keys.length === row.span && keys[0] === row.first && keys.at(-1) === row.key &&
    keys.every((key, index) => index === 0 || key > keys[index - 1]!);
}
