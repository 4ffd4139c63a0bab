// Received ids that no range can hold, such as those of other implementations: a row for each, or for each run.
import {
  countsUp,
  epochOf,
  followsInLane,
  idWithSequence,
  type Numbered,
  sequenceOf,
} from "../../base/message/message_id.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";

const ASCII = /^[ -~]*$/;

const selectSeen = sql("SELECT position FROM inbox_seen WHERE peer = ? AND message_id = ?", ["text", "text"], {
  position: "int",
});
const selectRepeats = sql(
  "SELECT message_id FROM inbox_seen WHERE peer = ? AND message_id IN (SELECT value FROM json_each(?))",
  ["text", "text"],
  { message_id: "text" },
);
const selectBetween = sql(
  "SELECT position FROM inbox_seen WHERE peer = ? AND message_id BETWEEN ? AND ? LIMIT 1",
  ["text", "text", "text"],
  { position: "int" },
);
const selectRunFrom = sql(
  `SELECT message_id, sequence, position, span FROM inbox_seen_runs WHERE peer = ? AND message_id >= ?
   ORDER BY message_id LIMIT 1`,
  ["text", "text"],
  { message_id: "text", sequence: "int", position: "int", span: "int" },
);
const NEW_ROWS = "FROM inbox WHERE position BETWEEN ? AND ?";
const COLUMNS = "message_id, sequence, position, created_tick";
const insertSeen = sql(`INSERT INTO inbox_seen SELECT ?, ${COLUMNS} ${NEW_ROWS} AND span = 1`, ["text", "int", "int"]);
const insertSeenRuns = sql(
  `INSERT INTO inbox_seen_runs SELECT ?, ${COLUMNS}, span ${NEW_ROWS} AND span > 1`,
  ["text", "int", "int"],
);
const PAGE = "WHERE (peer, message_id) > (?, ?) ORDER BY 1, 2 LIMIT";
const PAGE_COLUMNS = { peer: "text", message_id: "text", sequence: "int", span: "int" } as const;
const selectPage = sql(
  `SELECT peer, message_id, sequence, 1 AS span FROM inbox_seen ${PAGE} 5000`,
  ["text", "text"],
  PAGE_COLUMNS,
);
const selectRunsPage = sql(
  `SELECT peer, message_id, sequence, span FROM inbox_seen_runs ${PAGE} 100`,
  ["text", "text"],
  PAGE_COLUMNS,
);

/** One id that a peer has delivered. */
export interface SeenId {
  readonly peer: string;
  readonly id: string;
  readonly sequence: number;
}

type SeenRun = RowOf<typeof selectRunFrom>;

/** Where this peer's message was put in the inbox, which it may have left since. Undefined if it is not listed. */
export function positionGiven(reader: Reader, peer: string, id: string): number | undefined {
  // The driver would cut the id at a NUL, and find another.
  if (id.includes("\0")) return undefined;
  const run = reader.get(selectRunFrom, peer, id);
  if (run && holds(run, id)) return run.position - run.sequence + sequenceOf(id);
  return reader.get(selectSeen, peer, id)?.position;
}

/** Those of these messages, whose ids are valid, that are not listed for this peer, each once. */
export function withoutListedIds<T extends Numbered>(
  reader: Reader,
  peer: string,
  messages: readonly T[],
): readonly T[] {
  if (messages.length === 0 || isUnlistedEpoch(reader, peer, messages) || areSurelyNew(reader, peer, messages)) {
    return messages;
  }
  const ids = messages.map(({ id }) => id);
  const seen = new Set(reader.all(selectRepeats, peer, JSON.stringify(ids)).map(({ message_id }) => message_id));
  // No run ends between `from` and `run`, so one look serves all the ids there.
  let known: { from: string; run: SeenRun | undefined } | undefined;
  for (const id of ids) {
    if (sequenceOf(id) === 0) continue;
    if (!known || id < known.from || (known.run && id > known.run.message_id)) {
      known = { from: id, run: reader.get(selectRunFrom, peer, id) };
    }
    if (known.run && holds(known.run, id)) seen.add(id);
  }
  return messages.filter(({ id }) => !seen.has(id) && seen.add(id));
}

/** Lists the ids of the inbox's rows between two positions, which are all this peer's. */
export function listIds(tx: Transaction, peer: string, firstPosition: number, lastPosition: number): void {
  tx.queue(insertSeen, peer, firstPosition, lastPosition);
  tx.queue(insertSeenRuns, peer, firstPosition, lastPosition);
}

/** Every listed id, a few thousand at a time. */
export function* listedIdPages(reader: Reader): Generator<SeenId[]> {
  for (const select of [selectPage, selectRunsPage]) {
    for (let rows = reader.all(select, "", ""); rows.length > 0;) {
      yield rows.flatMap(({ peer, message_id, sequence: last, span }) =>
        Array.from({ length: span }, (_, index) => {
          const sequence = last - span + 1 + index;
          return { peer, id: span === 1 ? message_id : idWithSequence(message_id, sequence), sequence };
        })
      );
      rows = reader.all(select, rows.at(-1)!.peer, rows.at(-1)!.message_id);
    }
  }
}

/** True for a chain of messages whose epoch has no listed id at all, which is the usual case. */
function isUnlistedEpoch(reader: Reader, peer: string, messages: readonly Numbered[]): boolean {
  if (messages[0]!.previous === undefined) return false;
  if (!messages.every((message, index) => index === 0 || followsInLane(messages[index - 1]!, message))) return false;
  const epoch = epochOf(messages[0]!.id);
  return !reader.get(selectBetween, peer, epoch, `${epoch}~`) &&
    !reader.get(selectRunFrom, peer, epoch)?.message_id.startsWith(epoch);
}

// The ids of one commit ascend, so two looks show that nothing among them is known. For ASCII, SQLite's order is ours.
function areSurelyNew(reader: Reader, peer: string, messages: readonly Numbered[]): boolean {
  const ascends = (message: Numbered, previous?: Numbered): boolean =>
    (previous && countsUp(previous, message)) || (message.id > (previous?.id ?? "") && ASCII.test(message.id));
  if (!messages.every((message, index) => ascends(message, index > 0 ? messages[index - 1] : undefined))) return false;
  const first = messages[0]!.id;
  const last = messages.at(-1)!.id;
  const run = reader.get(selectRunFrom, peer, first);
  if (run && idWithSequence(run.message_id, run.sequence - run.span + 1) <= last) return false;
  return !reader.get(selectBetween, peer, first, last);
}

function holds({ message_id, sequence: last, span }: SeenRun, id: string): boolean {
  const sequence = sequenceOf(id);
  return sequence > last - span && sequence <= last && id === idWithSequence(message_id, sequence);
}
