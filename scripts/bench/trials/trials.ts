import { KIB } from "../../../src/base/bytes/bytes.ts";
import { backlog } from "./backlog.ts";
import { drain, duringDrain, file, idle, kill, latency, throughput, windowed } from "./compared.ts";
import { consume } from "./consume.ts";
import { fleet } from "./fleet.ts";
import { BULK } from "./pair.ts";
import { cache, cipher, identity } from "./parts.ts";
import type { Trial } from "./trial.ts";

export const TRIALS = {
  bulk: throughput({ ...BULK, count: 60_000 }),
  window: windowed("single"),
  window_batch: windowed("batch"),
  window_stream: windowed("stream"),
  lone: throughput({ count: 2000, bytes: 256, outstanding: 1, way: "single" }),
  drain: drain({ ...BULK, count: 200_000 }),
  mixed: throughput({ ...BULK, count: 60_000, mixed: true }, ["stowline"]),
  mixed_drain: drain({ ...BULK, count: 100_000, mixed: true }, ["stowline"]),
  consume,
  big: throughput({ count: 1500, bytes: 64 * KIB, outstanding: 64, way: "single" }),
  file,
  cipher,
  latency,
  during_drain: duringDrain,
  cache,
  identity,
  idle,
  backlog_small: backlog(100_000),
  backlog_large: backlog(1_000_000),
  fleet,
  kill,
} satisfies Record<string, Trial>;

export type TrialName = keyof typeof TRIALS;
