import { waitingIn } from "../../health/status.ts";
import type { Cancel } from "../../base/time/clock.ts";
import { messageOf } from "../../base/errors.ts";
import { totalOf } from "../../messages/mailbox.ts";
import type { ConsoleDeps } from "./deps.ts";

/** The time between two samples. */
export const SAMPLE_MS = 2000;
/** How far back the charts reach. */
export const HISTORY_MS = 15 * 60_000;

/** The backlog and the rates at one moment. */
export interface BacklogSample {
  /** By the monotonic clock. */
  readonly atMs: number;
  /** Messages that wait. */
  readonly outbox: number;
  readonly inbox: number;
  /** Messages a second, since the sample before. */
  readonly sent: number;
  readonly received: number;
}

/** The recent past, for the charts. It is sampled in memory, and only while somebody has looked lately. */
export class BacklogSamples {
  #samples: BacklogSample[] = [];
  #totals = { sent: 0, received: 0 };
  #lastReadMs = 0;
  #started: Promise<void> | undefined;
  #cancel: Cancel | undefined;
  #stopped = false;

  constructor(private readonly deps: Pick<ConsoleDeps, "outbox" | "inbox" | "clock" | "log">) {}

  /** The samples, the oldest first. Reading starts the sampling, or keeps it going. */
  async read(): Promise<readonly BacklogSample[]> {
    this.#lastReadMs = this.deps.clock.monotonicMs();
    this.#started ??= this.#tick();
    await this.#started;
    return this.#samples;
  }

  stop(): void {
    this.#stopped = true;
    this.#cancel?.();
  }

  async #tick(): Promise<void> {
    const { clock, log } = this.deps;
    if (clock.monotonicMs() - this.#lastReadMs > HISTORY_MS) {
      this.#samples = [];
      this.#started = undefined;
      return;
    }
    await this.#sample().catch((error) => log.debug("could not sample for the console", { error: messageOf(error) }));
    if (!this.#stopped) this.#cancel = clock.after(SAMPLE_MS, () => void this.#tick());
  }

  async #sample(): Promise<void> {
    const [outgoing, incoming] = await Promise.all([this.deps.outbox.lanes(), this.deps.inbox.lanes()]);
    const atMs = this.deps.clock.monotonicMs();
    const totals = { sent: totalOf(outgoing, "acked"), received: incoming.reduce((sum, l) => sum + l.received, 0) };
    const last = this.#samples.at(-1);
    const rate = (key: keyof typeof totals): number =>
      last ? Math.max(0, totals[key] - this.#totals[key]) * 1000 / (atMs - last.atMs) : 0;
    const sample = {
      atMs,
      outbox: waitingIn(outgoing),
      inbox: totalOf(incoming, "ready") + totalOf(incoming, "leased"),
      sent: rate("sent"),
      received: rate("received"),
    };
    this.#samples = [...this.#samples.filter((old) => atMs - old.atMs <= HISTORY_MS), sample];
    this.#totals = totals;
  }
}
