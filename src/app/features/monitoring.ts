import { TEXT } from "../../base/shapes.ts";
import { includesName } from "../../base/text/names.ts";
import { watchHealth } from "../../health/watch.ts";
import { formatMetrics } from "../../http/api/metrics.ts";
import { Histogram, PROMETHEUS_TYPE } from "../../http/api/prometheus.ts";
import { keptCounts } from "../../messages/history/rows.ts";
import { recentRefusals } from "../../messages/outcomes/refusals.ts";
import { allowedNames, mayUse } from "../../peers/peer.ts";
import { readStatusAndLanes } from "../status.ts";
import type { Feature } from "./feature.ts";

// From an NVMe drive to a worn SD card.
const COMMIT_BOUNDS_SECONDS = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5];

/** Serves `/metrics`, and keeps the notes that `status` needs from a running node. */
export const startMonitoring: Feature = ({ services, api: { router } }) => {
  const startedAtMs = services.runtime.clock.wallMs();
  const commitSeconds = new Histogram(COMMIT_BOUNDS_SECONDS);
  const stopTiming = services.local.store.db.writer.committed.add((tookMs) => commitSeconds.observe(tookMs / 1000));

  router.add({
    id: "getMetrics",
    method: "GET",
    path: "/metrics",
    scopes: ["status:read"],
    summary: "Metrics for Prometheus",
    answers: { 200: { description: "The text format, version 0.0.4.", body: { "text/plain": TEXT } } },
  }, async (call) => {
    const channels = allowedNames(call.peer(), "channel");
    const reading = await readStatusAndLanes(services, channels);
    const history = keptCounts(services.local.store.db.reader).filter(({ channel }) =>
      includesName(channels ?? [channel], channel)
    );
    let body = formatMetrics({
      ...reading,
      history,
      refusals: recentRefusals(services.local.store.db).filter(({ channel }) =>
        mayUse(call.peer(), "channel", channel)
      ),
      requests: services.requests.counts,
      commitSeconds,
      startedAtMs,
      residentBytes: Deno.memoryUsage().rss,
    });
    if (reading.status.agents && !channels) {
      const [{ sitesOf }, { siteMetrics }] = await Promise.all([
        import("../sites.ts"),
        import("../../http/api/site_metrics.ts"),
      ]);
      body += siteMetrics(sitesOf(services, reading));
    }
    return new Response(body, { headers: { "content-type": PROMETHEUS_TYPE } });
  });

  const { outbox, inbox, raised, local: { laneNotes }, runtime: { clock, log } } = services;
  const started = new AsyncDisposableStack();
  started.defer(stopTiming);
  started.use(watchHealth({ outbox, inbox, laneNotes, raised, clock, log }));
  return Promise.resolve(started);
};
