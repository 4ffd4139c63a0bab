import type { LinkStatus } from "../../health/status.ts";
import { gauge, type MetricSample } from "./prometheus.ts";

/** A link, and the labels that tell it from the others. */
export type LabelledLink = readonly [labels: MetricSample[0], link: Partial<LinkStatus>];

/** The round trip, the traffic and the outlook of each link, under names that start with `prefix`. */
export function linkMetrics(prefix: string, links: readonly LabelledLink[]): string[] {
  const each = (name: string, help: string, value: (link: Partial<LinkStatus>) => MetricSample[1]): string =>
    gauge(`${prefix}_${name}`, help, links.map(([labels, link]) => [labels, value(link)]));
  const bytes = (period: "today" | "month", help: string): string =>
    gauge(
      `${prefix}_${period}_bytes`,
      help,
      links.flatMap(([labels, link]) =>
        (["sent", "received"] as const).map((direction): MetricSample => [
          { ...labels, direction },
          link[`bytes_${direction}_${period}`],
        ])
      ),
    );
  return [
    each("round_trip_seconds", "The round trip of the last heartbeat.", ({ round_trip_ms: ms }) => ms && ms / 1000),
    bytes("today", "What this node has sent and received on the link since midnight, UTC."),
    bytes("month", "The same since the first of the month."),
    each(
      "compression_ratio",
      "This month's messages as they travelled, over their full size.",
      (link) => link.compression_ratio,
    ),
    each(
      "drained_timestamp_seconds",
      "When this node's backlog for the peer will be gone; absent unless it is shrinking.",
      ({ drains_at: time }) => time ? Date.parse(time) / 1000 : null,
    ),
  ];
}
