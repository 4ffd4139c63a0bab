// A lane's counters stand in for its rows in `status` and in claims. An edit by hand can part the two.
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { correctHistoryCounters, historyCounterFlaws } from "../history/counters.ts";
import { copyFlaws, mendCopies } from "../inbox/copies/copy_repair.ts";
import { ROW_BYTES } from "./message_statements.ts";
import { COUNTED_LATER } from "./shared_files.ts";

class Counters {
  readonly selectWrong;
  readonly selectWrongBytes;
  readonly correct;

  constructor(readonly table: "outbox" | "inbox") {
    const waiting = `(SELECT coalesce(sum(span), 0) FROM ${table} WHERE lane = l.id AND status < 4)`;
    const dead = `(SELECT coalesce(sum(span), 0) FROM ${table} WHERE lane = l.id AND status > 1 AND status = 4)`;
    const wrong = `waiting != ${waiting} OR dead_letters != ${dead}`;
    this.selectWrong = sql(
      `SELECT peer, channel, waiting, dead_letters, ${waiting} AS waiting_rows, ${dead} AS dead_rows
       FROM ${table}_lanes l WHERE ${wrong}`,
      [],
      { peer: "text", channel: "text", waiting: "int", dead_letters: "int", waiting_rows: "int", dead_rows: "int" },
    );
    // A consumer may be waiting for messages that the counter hid.
    const wake = table === "inbox" ? ", changes = changes + 1" : "";
    const rowBytes = table === "outbox" ? `${ROW_BYTES} - ${COUNTED_LATER}` : ROW_BYTES;
    const bytesIn = (status: string): string =>
      `(SELECT coalesce(sum(${rowBytes}), 0) FROM ${table} WHERE lane = l.id AND ${status})`;
    const bytes = `${bytesIn("status < 4")} + ${bytesIn("status > 1 AND status = 4")}`;
    this.selectWrongBytes = sql(
      `SELECT peer, channel, bytes, ${bytes} AS row_bytes FROM ${table}_lanes l
       WHERE bytes != ${bytes} AND NOT (${wrong})`,
      [],
      { peer: "text", channel: "text", bytes: "int", row_bytes: "int" },
    );
    this.correct = sql(
      `UPDATE ${table}_lanes AS l SET waiting = ${waiting}, dead_letters = ${dead}, bytes = ${bytes}${wake}`,
      [],
    );
  }
}

const COUNTERS = [new Counters("outbox"), new Counters("inbox")];

// The next message would be given a sequence that is taken.
const HIGHEST = "(SELECT max(sequence) FROM (SELECT max(sequence) AS sequence FROM outbox " +
  "UNION ALL SELECT max(sequence) FROM outbox_acked UNION ALL SELECT max(sequence) FROM idempotency_keys " +
  "UNION ALL SELECT max(sequence) FROM outcomes))";
const BEHIND = `${HIGHEST} > (SELECT max(last_sequence) FROM outbox_lanes)`;
const selectBehind = sql(`SELECT ${HIGHEST} AS highest WHERE ${BEHIND}`, [], { highest: "int" });
const catchUp = sql(
  `UPDATE outbox_lanes SET last_sequence = ${HIGHEST} WHERE id = (SELECT min(id) FROM outbox_lanes) AND ${BEHIND}`,
  [],
);

/** One sentence for each counter that is wrong. */
export function counterFlaws(reader: Reader): string[] {
  const lanes = COUNTERS.flatMap(({ table, selectWrong }) =>
    reader.all(selectWrong).map((lane) =>
      `The ${table} counts ${lane.waiting} waiting and ${lane.dead_letters} dead for ${lane.peer}/${lane.channel}, ` +
      `and holds ${lane.waiting_rows} and ${lane.dead_rows}.`
    )
  );
  const sizes = COUNTERS.flatMap(({ table, selectWrongBytes }) =>
    reader.all(selectWrongBytes).map(({ peer, channel, bytes, row_bytes }) =>
      `The ${table} counts ${bytes} bytes for ${peer}/${channel}, and holds ${row_bytes}.`
    )
  );
  const behind = reader.get(selectBehind);
  return [
    ...lanes,
    ...sizes,
    ...copyFlaws(reader),
    ...historyCounterFlaws(reader),
    ...behind ? [`The outbox's sequence counter is below ${behind.highest}, which is in use.`] : [],
  ];
}

/** Sets every counter from the rows, and matches copies with their messages. */
export function correctCounters(tx: Transaction): void {
  for (const { correct } of COUNTERS) tx.run(correct);
  tx.run(catchUp);
  mendCopies(tx);
  correctHistoryCounters(tx);
}
