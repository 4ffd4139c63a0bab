import { KIB } from "../../base/bytes/bytes.ts";
import type { OutboxReader } from "../../base/message/delivery.ts";
import type { Cancel, Clock } from "../../base/time/clock.ts";
import type { Links } from "../../peers/links.ts";
import { addCounts, NO_TRAFFIC, trafficAt } from "../../peers/traffic.ts";
import type { Transport } from "../transport.ts";
import type { RateLimit } from "./rate_limit.ts";
import type { RoundTrip } from "./round_trip.ts";

const SAMPLE_MS = 1000;
// A trickle of messages is saved this seldom, so that the figures add little to the wear of a small disk.
const SAVE_EVERY = { ms: 60_000, bytes: 64 * KIB };
const TREND_SAMPLES = 30;

/** Where a stream's figures are shown. */
export interface MeterTarget {
  readonly links: Links;
  readonly peer: string;
}

/** What a meter reads. */
export interface LinkMeterOptions {
  readonly shownAt?: MeterTarget;
  readonly clock: Clock;
  readonly transport: Pick<Transport, "wireBytes">;
  readonly outbox: Pick<OutboxReader, "backlog">;
  readonly roundTrip: RoundTrip;
  readonly rate?: Pick<RateLimit, "bytesPerSecond">;
  isSending(): boolean;
  /** What the large messages that are under way have still to send. */
  uploadBytesLeft(): number;
}

interface BacklogSample {
  readonly atMs: number;
  readonly messages: number;
  readonly uploadBytes: number;
}

/** Keeps one stream's figures in its peer's link state. Only messages make it write: heartbeats are counted in memory. */
export class LinkMeter {
  #unpackedBytes = 0;
  #packedBytes = 0;
  /** What the link state has been given so far. */
  #shown = NO_TRAFFIC;
  #saved = { atMs: -Infinity, packedBytes: 0 };
  #samples: BacklogSample[] = [];
  /** The cap under which the samples were taken. */
  #sampledRate: number | undefined;
  #drainsAt: number | null = null;
  #cancelSample: Cancel | undefined;
  #isStopped = false;

  constructor(private readonly options: LinkMeterOptions) {}

  /** Counts a frame with messages, sent or received. */
  count(unpackedBytes: number, packedBytes: number): void {
    this.#unpackedBytes += unpackedBytes;
    this.#packedBytes += packedBytes;
    this.#sampleSoon();
  }

  /** Brings the figures up to date in memory. */
  refresh(): void {
    this.#show("note");
  }

  /** Gives the last figures. */
  stop(): void {
    this.#isStopped = true;
    this.#cancelSample?.();
    this.#drainsAt = null;
    // A dial that keeps failing must not write each time. A stream that was up is saved as it is reported down.
    this.#show(this.#packedBytes > this.#saved.packedBytes ? "report" : "note");
  }

  #sampleSoon(): void {
    if (this.#isStopped || !this.options.shownAt) return;
    this.#cancelSample ??= this.options.clock.after(SAMPLE_MS, () => void this.#sample());
  }

  async #sample(): Promise<void> {
    const { clock, outbox, rate, isSending, uploadBytesLeft } = this.options;
    const mayHaveBacklog = isSending() || this.#samples.length > 0;
    const messages = mayHaveBacklog ? await outbox.backlog().then(({ waiting }) => waiting, () => 0) : 0;
    if (this.#isStopped) return;
    if (rate?.bytesPerSecond !== this.#sampledRate) this.#samples = [];
    this.#sampledRate = rate?.bytesPerSecond;
    const atMs = clock.monotonicMs();
    const sample = { atMs, messages, uploadBytes: uploadBytesLeft() };
    this.#samples = messages > 0 ? [...this.#samples.slice(1 - TREND_SAMPLES), sample] : [];
    const leftMs = timeToDrainMs(this.#samples);
    const wasDraining = this.#drainsAt !== null;
    this.#drainsAt = leftMs === undefined ? null : Math.round(clock.wallMs() + leftMs);

    const unsavedBytes = this.#packedBytes - this.#saved.packedBytes;
    const isDue = unsavedBytes >= SAVE_EVERY.bytes || atMs - this.#saved.atMs >= SAVE_EVERY.ms;
    const isSaved = isDue || wasDraining || this.#drainsAt !== null;
    if (isSaved) this.#saved = { atMs, packedBytes: this.#packedBytes };
    this.#show(isSaved ? "report" : "note");
    this.#cancelSample = undefined;
    if (this.#drainsAt !== null) this.#sampleSoon();
  }

  #show(way: "note" | "report"): void {
    const { shownAt, clock, transport, roundTrip: { latestMs } } = this.options;
    if (!shownAt?.links[way]) return;
    const { links, peer } = shownAt;
    const counts = { ...transport.wireBytes(), unpacked: this.#unpackedBytes, packed: this.#packedBytes };
    const more = addCounts(counts, this.#shown, -1);
    this.#shown = counts;
    links[way]!(peer, {
      traffic: trafficAt((links.held?.(peer) ?? links.all().get(peer))?.traffic ?? null, clock.wallMs(), more),
      round_trip_ms: latestMs === undefined ? null : Math.round(latestMs * 10) / 10,
      drains_at: this.#drainsAt,
    });
  }
}

/** By the trend of the samples, which takes in what is still being sent to the node. Undefined unless it is downward. */
function timeToDrainMs(samples: readonly BacklogSample[]): number | undefined {
  const last = samples.at(-1);
  if (!last) return undefined;
  const timesMs = (["messages", "uploadBytes"] as const).flatMap((kind) => {
    // Each large message starts a trend of its own.
    const first = kind === "messages" ? samples[0]! : samples.reduce((a, b) => b[kind] >= a[kind] ? b : a);
    const fall = first[kind] - last[kind];
    return fall > 0 ? [last[kind] / fall * (last.atMs - first.atMs)] : [];
  });
  return timesMs.length > 0 ? Math.max(...timesMs) : undefined;
}
