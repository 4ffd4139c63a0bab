import type { Cancel, Clock } from "../../base/time/clock.ts";
import type { SentMessages } from "./lane.ts";

// For a peer that answers no probe: no link is taken to be slower than this.
const SLOWEST_BYTES_PER_MS = 0.25;

/** What an ACK timer watches, and whom it tells. */
export interface AckTimerOptions {
  readonly clock: Clock;
  readonly timeoutMs: number;
  readonly sent: ReadonlyMap<string, SentMessages>;
  unansweredBytes(): number;
  /** Sends something that the peer answers in turn, and calls back when it has. */
  probe(answered: () => void): void;
  expired(sent: SentMessages[]): void;
}

/**
 * Gives up on an ACK only when the message has had time to get there. On a slow link that can take longer than the
 * timeout, and sending it again would only make things worse. So at half time a probe goes after it; the probe's answer
 * proves that the message was read, and the other half of the timeout starts then.
 */
export class AckTimer {
  #cancel: Cancel | undefined;

  constructor(private readonly options: AckTimerOptions) {}

  /** Starts the timer; call it after sending. It stops by itself when nothing is in flight. */
  start(): void {
    this.#cancel ??= this.options.clock.after(this.options.timeoutMs / 4, () => this.#check());
  }

  stop(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }

  #check(): void {
    const { clock, timeoutMs, sent } = this.options;
    this.#cancel = undefined;
    const nowMs = clock.monotonicMs();
    const crawlMs = this.options.unansweredBytes() / SLOWEST_BYTES_PER_MS;
    const late = [...sent.values()].filter(({ sentMs }) => nowMs - sentMs >= timeoutMs / 2);
    const expired = new Set(
      late.filter(({ sentMs, readMs = Infinity }) =>
        nowMs >= Math.max(sentMs + timeoutMs, Math.min(readMs + timeoutMs / 2, sentMs + timeoutMs + crawlMs))
      ),
    );
    const unproven = late.filter((entry) => entry.readMs === undefined && !expired.has(entry));
    if (unproven.length > 0) {
      this.options.probe(() => {
        for (const entry of unproven) if (entry.sentMs < nowMs) entry.readMs ??= clock.monotonicMs();
      });
    }
    if (expired.size > 0) this.options.expired([...expired]);
    if (sent.size > 0) this.start();
  }
}
