// All that a salvage knows about message rows. A row's seal is bound to its lane and its id, so a row that opens proves
// both, whatever its other columns say.
import { hasCode } from "../../base/errors.ts";
import { sequenceOf } from "../../base/message/message_id.ts";
import type { Keys } from "../../crypto/keys.ts";
import type { LostRow, Salvage } from "../../store/salvage/salvage.ts";
import { madeStatement, type Reader, type Transaction } from "../../store/sql.ts";
import { membersOf, type RowLabel } from "./members.ts";
import { contentIdentity, type RowPlace } from "./row_seals.ts";

const BOXES = ["outbox", "inbox"] as const;
type Box = typeof BOXES[number];
type LaneName = Pick<RowPlace, "peer" | "channel">;
type StoredRow = RowPlace & RowLabel & {
  key: number;
  lane: number;
  first_sequence?: number;
  sealed: Uint8Array;
};

/** Messages of one lane that a repair could not save. */
export interface GoneMessages extends LaneName {
  readonly box: Box;
  readonly count: number;
  /** Each is a first and a last sequence. Every message that is gone is in one of them. Null: to the lane's end. */
  readonly sequences: readonly (readonly [first: number, last: number | null])[];
}

/** After a salvage: puts each row back in its place and lane, removes those that do not open, and says what is gone. */
export function mendSalvagedRows(tx: Transaction, keys: Keys, salvage: Salvage): GoneMessages[] {
  for (const row of eachRow(tx, "outbox")) {
    const { key } = row;
    const sequence = sequenceOf(row.message_id);
    // If the row does not open, its id may be the damaged part, and the report needs the sequence that it has.
    if (sequence === key || sequence === 0 || !opens(keys, contentIdentity("outbox", row), row.sealed)) continue;
    tx.run(madeStatement("UPDATE OR IGNORE outbox SET sequence = ? WHERE sequence = ?"), sequence, key);
  }
  return BOXES.flatMap((box) => [...findUnread(tx, box, salvage), ...rehomeOrRemove(tx, keys, box, salvage)]);
}

/** The lanes' counters say how many are gone, and the indexes say where they were. */
function findUnread(reader: Reader, box: Box, { lostRows, damagedTables }: Salvage): GoneMessages[] {
  const short = select<LaneName & { id: number; count: number }>(
    reader,
    `SELECT id, peer, channel, waiting + dead_letters - coalesce(held, 0) AS count FROM ${box}_lanes
     LEFT JOIN (SELECT lane AS id, sum(span) AS held FROM ${box} GROUP BY lane) USING (id) WHERE count > 0`,
  );
  const lostByLane = Map.groupBy(lostRows.get(box) ?? [], ({ lane }: LostRow) => lane);
  return short.filter(({ id }) => lostByLane.has(id) || damagedTables.has(box)).map(({ id, peer, channel, count }) => {
    const keys = [...new Set(lostByLane.get(id)?.map(({ rowid }) => Number(rowid)))].sort((a, b) => a - b);
    const ranges = keys.map((key): [number, number | null] => {
      if (box === "outbox" && keys.length === count) return [key, key];
      const first = (neighbourSequence(reader, box, id, key, true) ?? 0) + 1;
      if (box === "outbox") return [first, key];
      const next = neighbourSequence(reader, box, id, key, false);
      return [first, next && next - 1];
    });
    return { box, peer, channel, count, sequences: merged(ranges) };
  });
}

function neighbourSequence(reader: Reader, box: Box, lane: number, key: number, isBefore: boolean): number | null {
  const side = isBefore ? "rowid < ?2 ORDER BY rowid DESC" : "rowid > ?2 ORDER BY rowid";
  const tables = box === "outbox" && isBefore ? ["outbox", "outbox_acked"] : [box];
  const found = tables.flatMap((table) =>
    select<{ sequence: number }>(reader, `SELECT sequence FROM ${table} WHERE lane = ?1 AND ${side} LIMIT 1`, lane, key)
  );
  return found.length > 0 ? Math.max(...found.map(({ sequence }) => sequence)) : null;
}

function rehomeOrRemove(tx: Transaction, keys: Keys, box: Box, { lostRows }: Salvage): GoneMessages[] {
  const candidates = select<LaneName>(
    tx,
    `SELECT peer, channel FROM (SELECT peer FROM outbox_lanes UNION SELECT peer FROM inbox_lanes
       UNION SELECT peer_id FROM peers UNION SELECT peer FROM links UNION SELECT 'hub'),
     (SELECT channel FROM outbox_lanes UNION SELECT channel FROM inbox_lanes UNION SELECT name FROM channels)`,
  );
  // The index of the lanes still has the names of a lane that is lost.
  for (const { peer, channel } of lostRows.get(`${box}_lanes`) ?? []) {
    candidates.unshift({ peer: String(peer), channel: String(channel) });
  }
  const removed: StoredRow[] = [];
  for (const row of eachRow(tx, box)) {
    const opensIn = (lane: LaneName): boolean => opens(keys, contentIdentity(box, { ...row, ...lane }), row.sealed);
    if (opensIn(row)) continue;
    const home = candidates.find(opensIn) ?? namesOneBitFrom(row).find(opensIn);
    if (!home) {
      tx.run(madeStatement(`DELETE FROM ${box} WHERE rowid = ?`), row.key);
      removed.push({ ...row, sealed: new Uint8Array(0) });
      continue;
    }
    // Its neighbours are likely to have the same.
    if (home !== candidates[0]) candidates.unshift(home);
    const { peer, channel } = home;
    tx.run(madeStatement(`INSERT OR IGNORE INTO ${box}_lanes (peer, channel) VALUES (?, ?)`), peer, channel);
    const laneId = `(SELECT id FROM ${box}_lanes WHERE peer = ? AND channel = ?)`;
    tx.run(madeStatement(`UPDATE ${box} SET lane = ${laneId} WHERE rowid = ?`), peer, channel, row.key);
  }
  return Array.from(Map.groupBy(removed, ({ lane }) => lane).values(), (rows) => ({
    box,
    peer: rows[0]!.peer,
    channel: rows[0]!.channel,
    count: rows.reduce((sum, { span }) => sum + span, 0),
    sequences: merged(rows.map((row) => [row.first_sequence ?? firstSequenceOf(row), row.sequence])),
  }));
}

/** A run may skip sequences. Its list of them may be the damaged part, so the list can only widen the range. */
function firstSequenceOf(row: StoredRow): number {
  return Math.max(1, Math.min(row.sequence - row.span + 1, membersOf(row)[0]?.sequence ?? Infinity));
}

function* namesOneBitFrom({ peer, channel }: LaneName): Generator<LaneName> {
  const variants = (name: string): string[] =>
    Array.from({ length: 7 * name.length }, (_, bit) => {
      const place = Math.floor(bit / 7);
      return name.slice(0, place) + String.fromCharCode(name.charCodeAt(place) ^ 1 << bit % 7) + name.slice(place + 1);
    });
  for (const other of variants(peer)) yield { peer: other, channel };
  for (const other of variants(channel)) yield { peer, channel: other };
}

function opens({ cipher }: Keys, identity: string, sealed: Uint8Array): boolean {
  try {
    cipher.open(sealed, identity).fill(0);
    return true;
  } catch (error) {
    if (hasCode(error, "decryption")) return false;
    throw error;
  }
}

/** Keeps no read open between two rows, so that each may be changed. */
function* eachRow(reader: Reader, box: Box): Generator<StoredRow> {
  const text = `SELECT m.rowid AS key, m.*, coalesce(l.peer, '?') AS peer, coalesce(l.channel, '?') AS channel
    FROM ${box} m LEFT JOIN ${box}_lanes l ON l.id = lane WHERE m.rowid > ? ORDER BY m.rowid LIMIT 1`;
  for (let [row] = select<StoredRow>(reader, text, -1); row; [row] = select<StoredRow>(reader, text, row.key)) {
    yield row;
  }
}

function select<Found>(reader: Reader, text: string, ...args: number[]): Found[] {
  return reader.all(madeStatement(text), ...args) as Found[];
}

function merged(ranges: readonly [number, number | null][]): [number, number | null][] {
  const result: [number, number | null][] = [];
  for (const [first, last] of ranges) {
    const previous = result.at(-1);
    if (previous && first <= (previous[1] ?? Infinity) + 1) previous[1] = last;
    else result.push([first, last]);
  }
  return result;
}
