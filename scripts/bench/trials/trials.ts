import { KIB, MIB } from "../../../src/base/bytes/bytes.ts";
import { SYSTEMS, USUAL_SYSTEMS } from "../load/driver.ts";
import { backlog } from "./backlog.ts";
import { drain, duringDrain, file, idle, kill, latency, roundTrip, throughput, windowed } from "./compared.ts";
import { consume, endToEnd } from "./consume.ts";
import { programCalls } from "./embedded.ts";
import { fleet } from "./fleet.ts";
import { historyCost, historyLookUp } from "./history.ts";
import { bystander, endurance, hubRates } from "./hubs.ts";
import { byHttp, sink, source, webhook } from "./integrations.ts";
import { BULK, BULK_COUNT, MIXED } from "./pair.ts";
import { cache, cipher, identity } from "./parts.ts";
import { sized } from "./sizes.ts";
import { distantFile, distantMessages, linkBulk, linkIdle, linkTrickle } from "./thin_link.ts";
import type { Trial } from "./trial.ts";

export const TRIALS = {
  mixed: throughput({ ...MIXED, count: BULK_COUNT }, SYSTEMS),
  bulk: sized(256, USUAL_SYSTEMS),
  five_channels: throughput({ ...BULK, count: BULK_COUNT, channels: 5 }, ["stowline"]),
  size_16: sized(16),
  size_100: sized(100),
  size_170: sized(170),
  size_1k: sized(KIB),
  size_4k: sized(4 * KIB),
  size_16k: sized(16 * KIB),
  big: sized(64 * KIB, SYSTEMS),
  size_1m: sized(MIB),
  window: windowed("single"),
  window_batch: windowed("batch"),
  window_stream: windowed("stream"),
  lone: throughput({ count: 1000, bytes: 256, outstanding: 1, way: "single" }),
  lone_drain: drain({ ...MIXED, count: 40_000, outstanding: MIXED.channels, way: "single" }, SYSTEMS),
  drain: drain({ ...MIXED, count: 100_000 }, ["stowline"]),
  consume,
  embedded: programCalls("embedded"),
  client: programCalls("client"),
  end_to_end: endToEnd,
  history_off: historyCost(false),
  history_on: historyCost(true),
  history_runs: historyLookUp(500),
  history_lone: historyLookUp(7),
  webhook: webhook({ count: 1000 }),
  webhook_batch: webhook({ count: 30_000, batch: 200 }),
  webhook_slow: webhook({ count: 40, delayMs: 20 }),
  webhook_lanes: webhook({ count: 800, delayMs: 20, lanes: 16 }),
  mllp_source: source("mllp"),
  mllp_http: byHttp("mllp"),
  mqtt_source: source("mqtt"),
  mqtt_http: byHttp("mqtt"),
  folder_source: source("folder"),
  folder_http: byHttp("folder"),
  mllp_sink: sink("mllp"),
  mqtt_sink: sink("mqtt"),
  folder_sink: sink("folder"),
  file,
  cipher,
  latency,
  round_trip: roundTrip,
  during_drain: duringDrain,
  cache,
  identity,
  idle,
  backlog_small: backlog(100_000),
  backlog_large: backlog(1_000_000),
  fleet,
  batches_sqlite: hubRates("sqlite", "batches"),
  batches_postgres: hubRates("postgres", "batches"),
  lone_nats: hubRates("nats", "lone"),
  lone_postgres: hubRates("postgres", "lone"),
  bystander,
  endurance,
  kill,
  link_bulk: linkBulk,
  link_trickle: linkTrickle,
  link_idle: linkIdle,
  distant: distantMessages,
  distant_file: distantFile,
} satisfies Record<string, Trial>;

export type TrialName = keyof typeof TRIALS;
