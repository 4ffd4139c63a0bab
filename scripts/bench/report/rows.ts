// The workloads as they are reported: which trials each needs, its table, and its targets.
import type { TrialName } from "../trials/trials.ts";
import type { Read } from "./figures.ts";
import { HISTORY_ROWS } from "./history_rows.ts";
import { HUB_ROWS } from "./hub_rows.ts";
import { INTEGRATION_ROWS } from "./integration_rows.ts";
import { LINK_ROWS } from "./link_rows.ts";
import { RATE_ROWS } from "./rate_rows.ts";
import { PEAKS, type Row, WAITS } from "./row.ts";
import { alike, none, reported, under } from "./targets.ts";

function worseEnd(read: Read, trial: TrialName, metric: string): number {
  return Math.max(read(trial, `edge_${metric}`), read(trial, `hub_${metric}`));
}

export const ROWS: Record<string, Row> = {
  ...RATE_ROWS,
  ...LINK_ROWS,
  ...INTEGRATION_ROWS,
  ...HUB_ROWS,
  ...HISTORY_ROWS,
  program: {
    title: "A program's calls, in process and over HTTP",
    lines: { embedded: "in process", client: "through the client" },
    columns: {
      lone_per_s: "Sent a second, one at a time",
      window_per_s: "64 outstanding",
      batch_per_s: "In batches of 500",
      consumed_per_s: "Consumed a second",
    },
    note: "The hub is down during the sends. `consume` acknowledges each message in a commit of its own.",
    targets: (read) => [
      reported("in process, 64 outstanding", " a second", read("embedded", "window_per_s")),
      reported("through the client, 64 outstanding", " a second", read("client", "window_per_s")),
    ],
  },
  file: {
    title: "One 256 MiB file",
    lines: { file: "" },
    columns: { mb_per_s: "MB/s", ...PEAKS },
    note: "Mosquitto cannot take it: an MQTT packet has to be smaller. NATS takes it through its object store.",
    targets: (read) => [
      reported("speed", " MB/s", read("file", "mb_per_s")),
      under("peak memory of either node", 150, " MB", worseEnd(read, "file", "peak_mb")),
    ],
  },
  latency: {
    title: "One message on an idle system, send to claim",
    lines: { latency: "" },
    columns: { ...WAITS, fsync_ms: "One fsync, ms" },
    targets: (
      read,
    ) => [under("p50 beyond two fsyncs", 1.5, " ms", read("latency", "p50_ms") - 2 * read("latency", "fsync_ms"))],
  },
  ask: {
    title: "One request on an idle system, to its reply",
    lines: { round_trip: "request to reply", latency: "send to claim" },
    stowlineOnly: true,
    columns: WAITS,
    targets: (read) => [
      under("p50 over that of send to claim", 2.5, "×", read("round_trip", "p50_ms") / read("latency", "p50_ms")),
    ],
  },
  busy: {
    title: "Sending during a drain",
    lines: { during_drain: "" },
    columns: WAITS,
    targets: (read) => [under("p99", 25, " ms", read("during_drain", "p99_ms"))],
  },
  cache: {
    title: "Commit in another process to refreshed cache",
    lines: { cache: "" },
    columns: { ...WAITS, write_ms: "Of which the write, ms" },
    targets: (
      read,
    ) => [under("p50", 3, " ms", read("cache", "p50_ms")), under("p99", 10, " ms", read("cache", "p99_ms"))],
  },
  identity: {
    title: "Peer look-up among 10,000 peers",
    lines: { identity: "" },
    columns: { peers: "Peers", lookup_us: "µs from token to peer" },
    targets: (read) => [under("a look-up", 5, " µs", read("identity", "lookup_us"))],
  },
  idle: {
    title: "Idle and connected",
    lines: { idle: "" },
    columns: {
      edge_cpu_percent: "Edge % of a core",
      hub_cpu_percent: "Hub % of a core",
      edge_resident_mb: "Edge MB",
      hub_resident_mb: "Hub MB",
      edge_written_bytes: "Edge bytes written",
      hub_written_bytes: "Hub bytes written",
    },
    targets: (read) => [
      under("CPU of either node", 0.3, "%", worseEnd(read, "idle", "cpu_percent")),
      under("memory of either node", 70, " MB", worseEnd(read, "idle", "resident_mb")),
      none("bytes written", worseEnd(read, "idle", "written_bytes")),
    ],
  },
  backlog: {
    title: "Backlog of 100,000 against 1,000,000",
    lines: { backlog_small: "", backlog_large: "" },
    columns: {
      messages: "Backlog",
      peak_mb: "Agent peak MB",
      start_ms: "Start-up ms",
      status_ms: "Status ms",
      per_s: "Drained a second",
    },
    targets: (read) => [
      under("peak memory", 128, " MB", Math.max(read("backlog_small", "peak_mb"), read("backlog_large", "peak_mb"))),
      ...Object.entries({ peak_mb: "memory", start_ms: "start-up", status_ms: "status", per_s: "rate" })
        .map(([metric, what]) => alike(what, 20, read("backlog_small", metric), read("backlog_large", metric))),
    ],
  },
  disk: {
    title: "Bytes written to disk a message",
    lines: { lone: "one at a time", window: "64 outstanding", bulk: "2,000 outstanding" },
    labelsAll: true,
    columns: { edge_written_bytes: "Edge bytes", hub_written_bytes: "Hub bytes" },
    targets: (read) => [
      under("a lone message on either node", 12_000, " bytes", worseEnd(read, "lone", "written_bytes")),
      reported("at the agent, in batches", " bytes", read("bulk", "edge_written_bytes")),
    ],
  },
  fleet: {
    title: "One hub, 2,000 connected agents",
    lines: { fleet: "" },
    columns: {
      agents: "Agents",
      delivered: "Delivered both ways",
      hub_resident_mb: "Hub MB",
      agent_kb: "kB an agent",
      reconnect_s: "Seconds for all to reconnect",
    },
    targets: (read) => [
      none("agent that fails to deliver", read("fleet", "agents") - read("fleet", "delivered")),
      reported("hub memory an agent", " kB", read("fleet", "agent_kb")),
      reported("time for all to reconnect", " s", read("fleet", "reconnect_s")),
    ],
  },
  sites: {
    title: "Running 2,000 reporting agents from the hub",
    lines: { fleet: "" },
    columns: { agents: "Agents", list_ms: "`fleet list`, ms", page_ms: "The fleet page, ms", config_s: "A config, s" },
    note:
      "One site in ten has a problem. The command's time includes its start, and the page's is that of its first load. " +
      "A config is timed until all have reported it. These agents have no store, and start no integration.",
    targets: (read) => [
      under("`fleet list`", 1000, " ms", read("fleet", "list_ms")),
      under("the fleet page", 1000, " ms", read("fleet", "page_ms")),
      under("a config reaches all", 30, " s", read("fleet", "config_s")),
    ],
  },
  kill: {
    title: "Lost to `kill -9` of the edge",
    lines: { kill: "" },
    columns: { acknowledged: "Acknowledged", lost: "Lost, in the worst run" },
    targets: (read) => [none("message lost", read("kill", "lost"))],
  },
};

export function trialsOf({ lines, extra }: Row): TrialName[] {
  return [...Object.keys(lines) as TrialName[], ...extra ? [extra] : []];
}
