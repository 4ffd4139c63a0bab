// The workloads as they are reported: which trials each needs, its table, and its targets.
import type { TrialName } from "../trials/trials.ts";
import type { Read } from "./figures.ts";
import { alike, none, reported, type Target, timesAtLeast, under } from "./targets.ts";

export interface Row {
  readonly title: string;
  /** Each gives the table a line a system. The words tell Stowline's lines apart, or all lines if `labelsAll`. */
  readonly lines: Partial<Record<TrialName, string>>;
  readonly labelsAll?: boolean;
  /** Metric, and heading. */
  readonly columns: Record<string, string>;
  /** Needed, but not in the table. */
  readonly extra?: TrialName;
  readonly note?: string;
  targets(read: Read): Target[];
}

const PEAKS = { edge_peak_mb: "Edge peak MB", hub_peak_mb: "Hub peak MB" };
const COSTS = { edge_cpu_us: "Edge CPU µs a message", hub_cpu_us: "Hub CPU µs a message", ...PEAKS };
const RATES = { per_s: "Messages a second", ...COSTS };
const WAITS = { p50_ms: "p50 ms", p99_ms: "p99 ms", samples: "Samples" };
const WINDOWS = { window_stream: "stream", window_batch: "batches", window: "one request a message" };

function fasterPeer(read: Read, trial: TrialName): number {
  return Math.max(read(trial, "per_s", "mosquitto"), read(trial, "per_s", "nats"));
}

export function bestWindow(read: Read): number {
  return Math.max(...(Object.keys(WINDOWS) as TrialName[]).map((trial) => read(trial, "per_s")));
}

function cipherSpeeds(read: Read): Target[] {
  return [
    reported("the cipher alone, sealing", " MB/s", read("cipher", "seal_mb_per_s")),
    reported("the cipher alone, opening", " MB/s", read("cipher", "open_mb_per_s")),
  ];
}

function worseEnd(read: Read, trial: TrialName, metric: string): number {
  return Math.max(read(trial, `edge_${metric}`), read(trial, `hub_${metric}`));
}

export const ROWS: Record<string, Row> = {
  batch: {
    title: "2,000 outstanding, in batches",
    lines: { bulk: "" },
    columns: RATES,
    targets: (read) => [timesAtLeast(2, "the faster peer", read("bulk", "per_s") / fasterPeer(read, "bulk"))],
  },
  best: {
    title: "64 outstanding, by the best way in",
    lines: WINDOWS,
    columns: RATES,
    targets: (read) => [timesAtLeast(1, "the faster peer", bestWindow(read) / fasterPeer(read, "window"))],
  },
  single: {
    title: "64 outstanding, one request a message",
    lines: { window: "" },
    columns: RATES,
    targets: (read) => [timesAtLeast(0.7, "the faster peer", read("window", "per_s") / fasterPeer(read, "window"))],
  },
  drain: {
    title: "Drain of a 200,000 backlog",
    lines: { drain: "" },
    columns: RATES,
    targets: (read) => [timesAtLeast(0.6, "NATS", read("drain", "per_s") / read("drain", "per_s", "nats"))],
  },
  mixed: {
    title: "Without runs: two channels, line by line",
    lines: { mixed: "2,000 outstanding", mixed_drain: "drain" },
    columns: RATES,
    targets: (read) => [
      reported("in batches", " a second", read("mixed", "per_s")),
      reported("drain", " a second", read("mixed_drain", "per_s")),
    ],
  },
  consume: {
    title: "Claim and ack, 1,000 at a time",
    lines: { consume: "" },
    columns: { per_s: RATES.per_s, hub_cpu_us: COSTS.hub_cpu_us, hub_peak_mb: PEAKS.hub_peak_mb },
    targets: (read) => [reported("rate", " a second", read("consume", "per_s"))],
  },
  big: {
    title: "64 KiB messages",
    lines: { big: "" },
    extra: "cipher",
    columns: { mb_per_s: "MB/s", ...COSTS },
    targets: (read) => [reported("speed", " MB/s", read("big", "mb_per_s")), ...cipherSpeeds(read)],
  },
  file: {
    title: "One 1 GiB file",
    lines: { file: "" },
    columns: { mb_per_s: "MB/s", ...PEAKS },
    note: "Mosquitto cannot take it: an MQTT packet ends at 256 MiB. NATS takes it through its object store.",
    targets: (read) => [
      reported("speed", " MB/s", read("file", "mb_per_s")),
      under("peak memory of either node", 150, " MB", worseEnd(read, "file", "peak_mb")),
    ],
  },
  latency: {
    title: "One message on an idle system, send to claim",
    lines: { latency: "" },
    columns: WAITS,
    targets: (read) => [under("p50", 5, " ms", read("latency", "p50_ms"))],
  },
  busy: {
    title: "Sending during a drain",
    lines: { during_drain: "" },
    columns: WAITS,
    targets: (read) => [under("p99", 50, " ms", read("during_drain", "p99_ms"))],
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
      reported("at the agent, one at a time", " bytes", read("lone", "edge_written_bytes")),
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
