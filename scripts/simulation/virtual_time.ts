import { nextTick } from "node:process";
import type { Cancel, Clock } from "../../src/base/time/clock.ts";

interface Timer {
  readonly dueMs: number;
  readonly task: () => void;
}

/** A tick that a promise asks for comes once no promise is left to run, and costs less than a turn of the event loop. */
async function promisesRunOut(): Promise<void> {
  await undefined;
  await new Promise((resolve) => nextTick(resolve));
}

/** Time that moves only from one timer to the next. */
export class VirtualTime {
  nowMs = 0;
  /** The latest first. */
  readonly #timers: Timer[] = [];

  after(delayMs: number, task: () => void): Cancel {
    const timer = { dueMs: this.nowMs + Math.max(0, Math.ceil(delayMs)), task };
    this.#timers.splice(this.#timers.findLastIndex(({ dueMs }) => dueMs > timer.dueMs) + 1, 0, timer);
    return () => {
      const index = this.#timers.indexOf(timer);
      if (index >= 0) this.#timers.splice(index, 1);
    };
  }

  /** Each timer's promises run out before the next one fires. False if time ran out first. */
  async runUntil(done: () => boolean, maxMs: number): Promise<boolean> {
    const endMs = this.nowMs + maxMs;
    for (await promisesRunOut(); !done(); await promisesRunOut()) {
      if ((this.#timers.at(-1)?.dueMs ?? Infinity) > endMs) {
        this.nowMs = endMs;
        return false;
      }
      const { dueMs, task } = this.#timers.pop()!;
      this.nowMs = Math.max(this.nowMs, dueMs);
      task();
    }
    return true;
  }

  async pass(durationMs: number): Promise<void> {
    await this.runUntil(() => false, durationMs);
  }

  /** Moves on as if every machine had been frozen: each timer that is due by then fires once, and late. */
  leap(durationMs: number): void {
    this.nowMs += durationMs;
  }

  /** Runs time for as long as the work needs it. */
  async finish<T>(work: Promise<T>): Promise<T> {
    let done = false;
    work.then(() => done = true, () => done = true);
    if (!await this.runUntil(() => done, 600_000)) throw new Error("Something waits for ever.");
    return await work;
  }
}

/** One machine's clocks. Its calendar can be set, and its uptime starts again at a reboot. */
export class MachineClock implements Clock {
  wallOffsetMs = Date.UTC(2030, 0);
  bootedMs = 0;

  constructor(private readonly time: VirtualTime) {}

  wallMs(): number {
    return this.time.nowMs + this.wallOffsetMs;
  }

  monotonicMs(): number {
    return this.time.nowMs;
  }

  uptimeMs(): number {
    return Math.floor((this.time.nowMs - this.bootedMs) / 1000) * 1000;
  }

  after(delayMs: number, task: () => void): Cancel {
    return this.time.after(delayMs, task);
  }

  soon(task: () => void): void {
    this.time.after(0, task);
  }
}
