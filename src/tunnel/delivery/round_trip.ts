const NEAR_MS = 5;
const DISTANT_MS = 80;

/** The time that a small frame and its answer take. */
export class RoundTrip {
  /** Infinity until one is measured. */
  fastestMs = Infinity;
  latestMs: number | undefined;

  /** True on loopback and on a local network. */
  get isNear(): boolean {
    return this.fastestMs < NEAR_MS;
  }

  /** True if the delay, and not the two machines, may be what limits the link. */
  get isDistant(): boolean {
    return this.fastestMs >= DISTANT_MS && this.fastestMs < Infinity;
  }

  /** Notes the round trip of a heartbeat. */
  measured(roundTripMs: number): void {
    this.latestMs = roundTripMs;
    this.atMost(roundTripMs);
  }

  /** Notes the time that a message took to be answered, which includes its transfer and its commit. */
  atMost(answerMs: number): void {
    this.fastestMs = Math.min(this.fastestMs, answerMs);
  }
}
