import type { Cancel, Clock } from "../../base/time/clock.ts";

const MISSED_BEATS = 3;
// A peer may ask for faster heartbeats, but not for a flood.
const MIN_PEER_INTERVAL_MS = 50;

/** What a heartbeat does at each beat, and when the link is dead. */
export interface HeartbeatOptions {
  readonly clock: Clock;
  readonly intervalMs: number;
  beat(): void;
  /** Asked at each beat: is the silence explained, by a link that is busy with what this end sends or has to store? */
  isBusy(): boolean;
  dead(): void;
}

/** Beats at an interval, and declares the link dead after three intervals without a sign of life. */
export class Heartbeat {
  heardMs: number;
  #beatMs: number;
  #cancelBeat: Cancel = () => {};
  #cancelWatch: Cancel = () => {};

  constructor(private readonly options: HeartbeatOptions) {
    this.heardMs = options.clock.monotonicMs();
    this.#beatMs = options.intervalMs;
  }

  start(): void {
    this.#scheduleBeat();
    this.#watch(false);
  }

  /** Notes a sign of life. */
  heard(): void {
    this.heardMs = this.options.clock.monotonicMs();
  }

  /** Beats as often as the peer does, if that is more. An end that sends a long frame hears only these beats. */
  adopt(peerIntervalMs: number): void {
    const beatMs = Math.max(peerIntervalMs, MIN_PEER_INTERVAL_MS);
    if (peerIntervalMs === 0 || beatMs >= this.#beatMs) return;
    this.#beatMs = beatMs;
    this.#cancelBeat();
    this.#scheduleBeat();
  }

  stop(): void {
    this.#cancelBeat();
    this.#cancelWatch();
  }

  #scheduleBeat(): void {
    this.#cancelBeat = this.options.clock.after(this.#beatMs, () => {
      this.#scheduleBeat();
      if (this.options.isBusy()) this.heard();
      this.options.beat();
    });
  }

  #watch(lastLook: boolean): void {
    const { clock, intervalMs, dead } = this.options;
    const leftMs = this.heardMs + MISSED_BEATS * intervalMs - clock.monotonicMs();
    if (leftMs <= 0 && lastLook) return dead();
    // If this process was the one that stalled, the peer's frames are waiting to be read.
    this.#cancelWatch = clock.after(Math.max(leftMs, 5), () => this.#watch(leftMs <= 0));
  }
}
