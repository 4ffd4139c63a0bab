// The rows for several hubs on PostgreSQL.
import type { TrialName } from "../trials/trials.ts";
import type { Read } from "./figures.ts";
import type { Row } from "./row.ts";
import { type Target, timesAtLeast, under } from "./targets.ts";

const COLUMNS = {
  up_per_s: "To the hubs, a second",
  down_per_s: "To the agents, a second",
  hub_cpu_us: "Hubs' CPU µs a message",
  server_cpu_us: "Back end's CPU µs a message",
};

function eachWay(read: Read, least: number, whom: string, ours: TrialName, theirs: TrialName): Target[] {
  return Object.entries({ up_per_s: "to the hubs", down_per_s: "to the agents" })
    .map(([metric, way]) => timesAtLeast(least, `${whom}, ${way}`, read(ours, metric) / read(theirs, metric)));
}

export const HUB_ROWS: Record<string, Row> = {
  hubs: {
    title: "Two agents' batches, from the send to the consumer's ack",
    lines: { batches_postgres: "two hubs on PostgreSQL", batches_sqlite: "one hub on SQLite" },
    columns: COLUMNS,
    targets: (read) => eachWay(read, 0.7, "one hub on SQLite", "batches_postgres", "batches_sqlite"),
  },
  hubs_lone: {
    title: "Two agents' lone messages, from the send to the consumer's ack",
    lines: { lone_postgres: "two hubs on PostgreSQL", lone_nats: "two hubs on NATS" },
    columns: COLUMNS,
    note: "PostgreSQL is one server, which syncs each commit. NATS is three servers, which do not sync.",
    targets: (read) => eachWay(read, 2, "the NATS back end", "lone_postgres", "lone_nats"),
  },
  bystander: {
    title: "A hub on PostgreSQL with no part in the traffic",
    lines: { bystander: "" },
    columns: {
      busy_cpu_percent: "% of a core during the traffic",
      idle_cpu_percent: "% of a core without it",
      extra_cpu_us: "Extra CPU µs a message",
    },
    note: "CPU time comes in steps of 10 ms, which is 10 µs a message.",
    targets: (read) => [under("extra CPU a message", 25, " µs", read("bystander", "extra_cpu_us"))],
  },
  endurance: {
    title: "Two hubs on PostgreSQL, before and after 5,000,000 messages",
    lines: { endurance: "" },
    columns: {
      messages: "Messages",
      first_per_s: "A second, at first",
      last_per_s: "At last",
      first_mb: "Tables' MB, at first",
      last_mb: "At last",
      largest_mb: "At most",
    },
    targets: (read) => [
      timesAtLeast(0.8, "the first rate", read("endurance", "last_per_s") / read("endurance", "first_per_s")),
      under("the tables' growth", 1.2, "×", read("endurance", "last_mb") / read("endurance", "first_mb")),
    ],
  },
};
