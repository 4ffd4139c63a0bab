// The rows of the history.
import { rateOf } from "./ratios.ts";
import { RATES, type Row } from "./row.ts";
import { rateAtLeast, under } from "./targets.ts";

const LOOK_UPS = { id_ms: "id", correlation_ms: "correlation id", metadata_ms: "metadata" };

export const HISTORY_ROWS: Record<string, Row> = {
  history_cost: {
    title: "Readings with ids of their own, from send to consumer, with and without `keep` on both nodes",
    lines: { history_off: "without history", history_on: "with history" },
    columns: RATES,
    targets: (read) => [rateAtLeast(0.8, "without history", rateOf(read, "history_on"), rateOf(read, "history_off"))],
  },
  history_look_up: {
    title: "A look-up in the history",
    lines: { history_runs: "sent in batches", history_lone: "sent a few at a time" },
    columns: {
      messages: "Messages",
      bytes_each: "Bytes each",
      ...Object.fromEntries(Object.entries(LOOK_UPS).map(([metric, what]) => [metric, `By ${what}, p99 ms`])),
    },
    targets: (read) =>
      Object.entries(LOOK_UPS).map(([metric, what]) =>
        under(`by ${what}, p99`, 100, " ms", Math.max(read("history_runs", metric), read("history_lone", metric)))
      ),
  },
};
