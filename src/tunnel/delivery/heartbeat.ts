import type { Cancel, Clock } from "../../base/time/clock.ts";

/** The interval while something is under way, unless the config sets one. */
export const DEFAULT_HEARTBEAT_MS = 10_000;
/** The interval of an idle agent, unless the config sets one. The strictest common NATs and proxies wait 30 seconds. */
export const DEFAULT_IDLE_HEARTBEAT_MS = 25_000;
/** The longest idle interval that a hub grants, unless the config sets one. */
export const MAX_IDLE_HEARTBEAT_MS = 600_000;

const MISSED_BEATS = 3;
// A peer may ask for faster heartbeats, but not for a flood.
const MIN_PEER_INTERVAL_MS = 50;

/** What a heartbeat does at each beat, and when the link is dead. */
export interface HeartbeatOptions {
  readonly clock: Clock;
  readonly intervalMs: number;
  /** `isIdle` is true for a beat at the idle interval. */
  beat(isIdle: boolean): void;
  /** Asked at each beat: is the silence explained, by a link that is busy with what this end sends or has to store? */
  isBusy(): boolean;
  /** Whether a message is on its way, in either direction. */
  isUnderWay?(): boolean;
  dead(): void;
}

/**
 * Beats at an interval, and declares the link dead after three intervals without a sign of life. Two ends that have
 * agreed on an idle interval beat at that while nothing is under way. Then the link is dead two intervals after the
 * peer should have been heard: after the next idle beat, or after a message was sent.
 */
export class Heartbeat {
  heardMs: number;
  #beatMs: number;
  /** 0 unless it is agreed. */
  #idleMs = 0;
  #lastBeatMs: number;
  /** When the first message since the last sign of life was sent. */
  #expectedMs = Infinity;
  #cancelBeat: Cancel = () => {};
  #cancelWatch: Cancel = () => {};

  constructor(private readonly options: HeartbeatOptions) {
    this.heardMs = options.clock.monotonicMs();
    this.#lastBeatMs = this.heardMs;
    this.#beatMs = options.intervalMs;
  }

  start(): void {
    this.#scheduleBeat(this.#beatMs);
    this.#watch(false);
  }

  /** Notes a sign of life. */
  heard(): void {
    this.heardMs = this.options.clock.monotonicMs();
    this.#expectedMs = Infinity;
  }

  /** Notes that something was sent which the peer has to answer. */
  expectAnswer(): void {
    if (this.#expectedMs === Infinity) this.#expectedMs = this.options.clock.monotonicMs();
  }

  /** Beats as often as the peer does, if that is more. An end that sends a long frame hears only these beats. */
  adopt(peerIntervalMs: number): void {
    const beatMs = Math.max(peerIntervalMs, MIN_PEER_INTERVAL_MS);
    if (peerIntervalMs === 0 || beatMs >= this.#beatMs) return;
    this.#beatMs = beatMs;
    this.#cancelBeat();
    this.#scheduleBeat(beatMs);
  }

  /** Takes up the idle interval that both ends accept, or 0 for none. */
  slowTo(idleMs: number): void {
    this.#idleMs = idleMs && Math.max(idleMs, this.#beatMs);
  }

  stop(): void {
    this.#cancelBeat();
    this.#cancelWatch();
  }

  #scheduleBeat(delayMs: number): void {
    this.#cancelBeat = this.options.clock.after(delayMs, () => this.#beatIfDue());
  }

  // An idle end still looks at every interval, because the start of a long frame may have come in.
  #beatIfDue(): void {
    const { clock, isBusy, isUnderWay, beat } = this.options;
    const nowMs = clock.monotonicMs();
    const isIdle = this.#idleMs > 0 && !isUnderWay?.();
    const leftMs = isIdle && this.#idleMs > this.#beatMs ? this.#lastBeatMs + this.#idleMs - nowMs : 0;
    if (leftMs > 0) return this.#scheduleBeat(Math.min(this.#beatMs, leftMs));
    this.#scheduleBeat(this.#beatMs);
    this.#lastBeatMs = nowMs;
    if (isBusy()) this.heard();
    beat(isIdle);
  }

  #watch(lastLook: boolean): void {
    const { clock, intervalMs, dead } = this.options;
    const dueMs = Math.max(this.heardMs + intervalMs, Math.min(this.heardMs + this.#idleMs, this.#expectedMs));
    const leftMs = dueMs + (MISSED_BEATS - 1) * intervalMs - clock.monotonicMs();
    if (leftMs <= 0 && lastLook) return dead();
    // If this process was the one that stalled, the peer's frames are waiting to be read.
    const delayMs = Math.max(Math.min(leftMs, (MISSED_BEATS - 1) * intervalMs), 5);
    this.#cancelWatch = clock.after(delayMs, () => this.#watch(leftMs <= 0));
  }
}
