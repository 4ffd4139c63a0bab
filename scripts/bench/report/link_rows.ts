// The rows for metered and distant links.
import type { Row } from "./row.ts";
import { atLeast, under } from "./targets.ts";

export const LINK_ROWS: Record<string, Row> = {
  link_bytes: {
    title: "Bytes on the link, both ways, for JSON readings of about 160 bytes",
    lines: { link_bulk: "in bulk", link_trickle: "one every 50 ms" },
    labelsAll: true,
    columns: { link_ratio: "For each byte of a reading", link_bytes: "For each reading" },
    note: "Only Stowline's figures include TLS. A NATS leaf node compresses with `s2_best` if it is 2.10 or later.",
    targets: (read) => [
      under("in bulk", 0.2, "×", read("link_bulk", "link_ratio")),
      under("one at a time", 1, "×", read("link_trickle", "link_ratio")),
    ],
  },
  link_idle: {
    title: "An idle link, without TCP's headers",
    lines: { link_idle: "" },
    columns: { month_mb: "MB a month" },
    targets: (read) => [under("a month", 15, " MB", read("link_idle", "month_mb"))],
  },
  distant: {
    title: "A round trip of 600 ms, with no limit on bandwidth",
    lines: { distant: "256-byte messages", distant_file: "one 32 MiB file" },
    labelsAll: true,
    columns: { per_s: "Messages a second", mb_per_s: "MB a second" },
    targets: (read) => [
      atLeast("small messages", 12_000, " a second", read("distant", "per_s")),
      atLeast("the file", 8, " MB a second", read("distant_file", "mb_per_s")),
    ],
  },
};
