import type { ShownReport } from "../../sites/shown_report.ts";
import type { Site } from "../../sites/site.ts";
import { groupMetrics } from "./group_metrics.ts";
import { gauge, type MetricSample } from "./prometheus.ts";

/** What a hub's sites have reported. Backlogs are summed by box, so that only a problem adds a series. */
export function siteMetrics(sites: readonly Site[]): string {
  const reporting = sites.filter(({ report, state }) => report && state !== "disabled");
  const each = (name: string, help: string, value: (report: ShownReport, site: Site) => MetricSample[1]): string =>
    gauge(`stowline_site_${name}`, help, reporting.map((site) => [{ agent: site.name }, value(site.report!, site)]));
  const eachBox = (name: string, help: string, value: (all: Backlogs) => number): string =>
    gauge(
      `stowline_site_${name}`,
      help,
      reporting.flatMap(({ name: agent, report }) =>
        (["outbox", "inbox"] as const).map((box): MetricSample => [
          { agent, box },
          value(report!.channels.map((channel) => channel[box])),
        ])
      ),
    );
  return [
    gauge("stowline_site_problems", "A site's problems; absent while there is none.", sites.flatMap(problemSamples)),
    each("report_age_seconds", "The age of the report; 0 while connected.", (_, site) => site.report_age_ms! / 1000),
    eachBox("messages", "Messages that wait at the site.", (all) => all.reduce((sum, it) => sum + it.waiting, 0)),
    eachBox("dead_letters", "Dead letters at the site.", (all) => all.reduce((sum, it) => sum + it.dead_letter, 0)),
    eachBox(
      "oldest_age_seconds",
      "The age of the oldest that waits at the site, or 0.",
      (all) => Math.max(0, ...all.map((it) => it.oldest_ms ?? 0)) / 1000,
    ),
    each("storage_used_bytes", "The site's store.", ({ storage }) => storage.used_bytes),
    each("storage_max_bytes", "The site's quota, if it is set.", ({ storage }) => storage.max_bytes || null),
    each("storage_free_bytes", "Free space on the site's disk.", ({ storage }) => storage.free_bytes),
    each("clock_skew_seconds", "How far the site's clock is ahead.", ({ clock_skew_ms: ms }) => ms && ms / 1000),
    each(
      "certificate_expiry_timestamp_seconds",
      "When the first of the site's own certificates expires.",
      ({ certificate_expires_at: time }) => time ? Date.parse(time) / 1000 : null,
    ),
    ...groupMetrics(sites),
  ].join("");
}

type Backlogs = ShownReport["channels"][number]["inbox"][];

/** Problems with the same labels share a series, since a repeated one would fail the whole scrape. */
function problemSamples({ name: agent, problems }: Site): MetricSample[] {
  const labelled = problems.map(({ kind, severity, about: { channel = "", integration = "" } }) => {
    return { agent, kind, severity, channel, integration };
  });
  return [...Map.groupBy(labelled, (labels) => JSON.stringify(labels)).values()].map((same) => [same[0]!, same.length]);
}
