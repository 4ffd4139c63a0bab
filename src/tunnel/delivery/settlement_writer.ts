import { messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { OutboxReader, Settlement } from "../../base/message/delivery.ts";
import { type Clock, sleep } from "../../base/time/clock.ts";
import type { SendingLane } from "./lane.ts";

const RETRY_MS = 1000;
const MAX_UNSETTLED_WINDOWS = 4;
const MIN_UNSETTLED = 1024;

/** What a settlement writer works with. */
export interface SettlementWriterOptions {
  readonly outbox: OutboxReader;
  readonly clock: Clock;
  readonly log: Log;
  readonly window: number;
  readonly stopped: AbortSignal;
  /** A lane that was waiting for its settlements may go on. */
  unblocked(): void;
}

/** Tells the outbox what the delivery loop has sent and what came of it, without holding the loop up. */
export class SettlementWriter {
  readonly #writes = new Set<Promise<void>>();
  /** Why writes fail now. Many can be waiting, and each tries every second, so only a change is logged. */
  #failure: string | undefined;

  constructor(private readonly options: SettlementWriterOptions) {}

  /** Records outcomes, and tries again until that works. */
  settle(lane: SendingLane, settlements: readonly Settlement[]): void {
    lane.settling += settlements.length;
    const write = this.#persist(lane.channel, settlements).then(() => {
      this.#writes.delete(write);
      const wasBlocked = lane.halted || this.isBehind(lane);
      lane.settling -= settlements.length;
      this.note(lane);
      if (wasBlocked) this.options.unblocked();
    });
    this.#writes.add(write);
  }

  /** Says how much of a lane is in flight. */
  note(lane: SendingLane): void {
    this.options.outbox.noteInFlight(lane.channel, lane.unanswered + lane.settling, lane.cursor);
  }

  /** True if a lane should wait: an outbox that cannot settle must not be read on without end. */
  isBehind(lane: SendingLane): boolean {
    return lane.settling > Math.max(MIN_UNSETTLED, MAX_UNSETTLED_WINDOWS * this.options.window);
  }

  async flush(): Promise<void> {
    await Promise.all(this.#writes);
  }

  /** Giving up after a stop loses nothing: an unsettled message is sent again. */
  async #persist(channel: string, settlements: readonly Settlement[]): Promise<void> {
    const { outbox, log, clock, stopped } = this.options;
    do {
      try {
        await outbox.settle(channel, settlements);
        this.#failure = undefined;
        return;
      } catch (cause) {
        const error = messageOf(cause);
        if (error !== this.#failure) log.error("could not record ACKs; will try again", { channel, error });
        this.#failure = error;
        await sleep(clock, RETRY_MS, stopped);
      }
    } while (!stopped.aborted);
  }
}
