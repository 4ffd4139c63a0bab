// The counters of the history's lanes stand in for its rows in `status` and in the metrics.
import { type Reader, sql, type Transaction } from "../../store/sql.ts";

const sumOf = (column: string): string =>
  `(SELECT coalesce(sum(h.${column}), 0) FROM history h WHERE lane = history_lanes.id)`;

const selectWrong = sql(
  `SELECT peer, channel FROM history_lanes WHERE messages <> ${sumOf("messages")} OR bytes <> ${sumOf("bytes")}`,
  [],
  { peer: "text", channel: "text" },
);
const correct = sql(`UPDATE history_lanes SET messages = ${sumOf("messages")}, bytes = ${sumOf("bytes")}`, []);
const deleteEmpty = sql("DELETE FROM history_lanes WHERE messages = 0", []);

/** One sentence for each lane whose counters are wrong. */
export function historyCounterFlaws(reader: Reader): string[] {
  return reader.all(selectWrong).map(({ peer, channel }) =>
    `The history miscounts the messages of ${peer}/${channel}.`
  );
}

/** Sets the counters from the rows. */
export function correctHistoryCounters(tx: Transaction): void {
  tx.run(correct);
  tx.run(deleteEmpty);
}
