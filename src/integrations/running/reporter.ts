import type { Log } from "../../base/log.ts";
import type { IntegrationStates } from "../../integration_settings/integration.ts";

/** Keeps one integration's counts and problems for `status`. With any problem, the integration is failing. */
export class IntegrationReporter {
  readonly #problems = new Map<string, string>();
  #error: string | null = null;
  #messages = 0;
  #refusals: number;
  #leftOut: Readonly<Record<string, number>> = {};

  constructor(private readonly name: string, private readonly states: IntegrationStates, private readonly log: Log) {
    this.#refusals = states.get(name)?.refusals ?? 0;
    this.#report();
  }

  /** A sink's dead letters since its last success. Unlike the other counts, it goes on from the node's last run. */
  get refusals(): number {
    return this.#refusals;
  }

  /** Replaces the count of `refusals`. */
  countRefusals(total: number): void {
    this.#refusals = total;
    this.#report();
  }

  /** The problem under a key, if there is one. */
  get(key: string): string | undefined {
    return this.#problems.get(key);
  }

  /** Shows a problem under a key, or with undefined takes it back. */
  set(key: string, problem: string | undefined): void {
    if (problem === undefined) this.#problems.delete(key);
    else this.#problems.set(key, problem);
    const [error = null] = this.#problems.values();
    if (error === this.#error) return;
    if (error) this.log.warn("an integration is failing", { integration: this.name, error });
    else this.log.info("an integration has stopped failing", { integration: this.name });
    this.#error = error;
    this.#report();
  }

  /** Counts messages that were taken in or handed on. */
  count(messages: number): void {
    this.#messages += messages;
    this.#report();
  }

  /** Counts input that was dropped or turned away. */
  leaveOut(cause: string, count = 1): void {
    if (count === 0) return;
    this.#leftOut = { ...this.#leftOut, [cause]: (this.#leftOut[cause] ?? 0) + count };
    this.#report();
  }

  /** Takes back every problem, for a fresh start with other settings. */
  reset(): void {
    this.#problems.clear();
    this.#error = null;
    this.#report();
  }

  #report(): void {
    this.states.report(this.name, {
      error: this.#error,
      messages: this.#messages,
      leftOut: this.#leftOut,
      refusals: this.#refusals,
    });
  }
}
