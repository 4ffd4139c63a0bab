// The rows that say how fast messages go from the edge to the hub.
import type { TrialName } from "../trials/trials.ts";
import type { Read } from "./figures.ts";
import { fasterPeer, fastest, rateOf } from "./ratios.ts";
import { COSTS, PEAKS, RATES, type Row } from "./row.ts";
import { rateAtLeast, rateBeside, reported, type Target } from "./targets.ts";

const WINDOWS = { window_stream: "stream", window_batch: "batches", window: "one request a message" };
const SIZES = {
  size_16: "16 bytes",
  size_100: "100 bytes",
  size_170: "170 bytes",
  bulk: "256 bytes",
  size_1k: "1 KiB",
  size_4k: "4 KiB",
  size_16k: "16 KiB",
  big: "64 KiB",
  size_1m: "1 MiB",
};
/** Two sizes that are equally fast differ by this much from run to run. */
const AS_FAST = 0.9;

function besideSyncingNats(read: Read, trial: TrialName): Target {
  return rateBeside("NATS with fsync", rateOf(read, trial), rateOf(read, trial, "nats_sync"));
}

/** Judges the size that does worst beside a larger one. */
function noCliff(read: Read): Target {
  const rates = (Object.keys(SIZES) as TrialName[]).map((trial) => rateOf(read, trial));
  const steps = rates.slice(0, -1).map((smaller, index) => {
    const larger = fastest(rates.slice(index + 1));
    return { smaller, larger, ratio: smaller.median / larger.median };
  });
  const worst = steps.find(({ ratio }) => Number.isNaN(ratio)) ?? steps.toSorted((a, b) => a.ratio - b.ratio)[0]!;
  return rateAtLeast(AS_FAST, "any larger size, at the worst size", worst.smaller, worst.larger);
}

export const RATE_ROWS: Record<string, Row> = {
  mixed: {
    title: "JSON readings on 8 channels, 2,000 outstanding",
    lines: { mixed: "" },
    columns: RATES,
    targets: (read) => [
      rateAtLeast(3, "the faster peer", rateOf(read, "mixed"), fasterPeer(read, "mixed")),
      besideSyncingNats(read, "mixed"),
    ],
  },
  outage: {
    title: "Drain of readings that came one at a time on 8 channels",
    lines: { lone_drain: "" },
    columns: RATES,
    targets: (read) => [
      rateAtLeast(0.7, "NATS", rateOf(read, "lone_drain"), rateOf(read, "lone_drain", "nats")),
      besideSyncingNats(read, "lone_drain"),
    ],
  },
  drain: {
    title: "Drain of readings that came in batches",
    lines: { drain: "" },
    columns: RATES,
    targets: (read) => [reported("rate", " a second", read("drain", "per_s"))],
  },
  batch: {
    title: "One channel, 2,000 outstanding",
    lines: { bulk: "" },
    columns: RATES,
    targets: (read) => [rateAtLeast(2, "the faster peer", rateOf(read, "bulk"), fasterPeer(read, "bulk"))],
  },
  channels: {
    title: "Batches whose lines take 5 channels in turn",
    lines: { five_channels: "5 channels", bulk: "one channel" },
    stowlineOnly: true,
    columns: RATES,
    targets: (read) => [rateAtLeast(0.8, "one channel", rateOf(read, "five_channels"), rateOf(read, "bulk"))],
  },
  sizes: {
    title: "Sizes from 16 bytes to 1 MiB",
    lines: SIZES,
    stowlineOnly: true,
    columns: { per_s: RATES.per_s, mb_per_s: "MB/s", ...COSTS },
    targets: (read) => [noCliff(read)],
  },
  big: {
    title: "64 KiB messages",
    lines: { big: "" },
    extra: "cipher",
    columns: { mb_per_s: "MB/s", ...COSTS },
    targets: (read) => [
      rateAtLeast(0.7, "NATS", rateOf(read, "big"), rateOf(read, "big", "nats")),
      reported("the cipher alone, sealing", " MB/s", read("cipher", "seal_mb_per_s")),
      reported("the cipher alone, opening", " MB/s", read("cipher", "open_mb_per_s")),
    ],
  },
  single: {
    title: "One request a message, 64 outstanding",
    lines: { window: "" },
    columns: RATES,
    targets: (read) => [
      rateAtLeast(1, "the faster peer", rateOf(read, "window"), fasterPeer(read, "window")),
      besideSyncingNats(read, "window"),
    ],
  },
  best: {
    title: "The best way in, 64 outstanding",
    lines: WINDOWS,
    stowlineOnly: true,
    columns: RATES,
    targets(read) {
      const best = fastest((Object.keys(WINDOWS) as TrialName[]).map((trial) => rateOf(read, trial)));
      return [rateAtLeast(1, "the faster peer", best, fasterPeer(read, "window"))];
    },
  },
  consumer: {
    title: "Readings from the sender to one consumer's ack",
    lines: { end_to_end: "" },
    columns: RATES,
    targets: (read) => [
      rateAtLeast(1, "a NATS pull consumer", rateOf(read, "end_to_end"), rateOf(read, "end_to_end", "nats")),
    ],
  },
  consume: {
    title: "Claim and ack alone, 1,000 at a time",
    lines: { consume: "" },
    columns: { per_s: RATES.per_s, hub_cpu_us: COSTS.hub_cpu_us, hub_peak_mb: PEAKS.hub_peak_mb },
    targets: (read) => [reported("rate", " a second", read("consume", "per_s"))],
  },
};
