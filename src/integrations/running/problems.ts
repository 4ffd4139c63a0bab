import type { Log } from "../../base/log.ts";
import type { IntegrationStates } from "../../integration_settings/integration.ts";

/** One integration's problems, each under a key by which its owner takes it back. With any, it is failing. */
export class IntegrationProblems {
  readonly #problems = new Map<string, string>();
  #error: string | null = null;
  #messages = 0;
  #leftOut: Readonly<Record<string, number>> = {};

  constructor(private readonly name: string, private readonly states: IntegrationStates, private readonly log: Log) {
    this.#report();
  }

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

  /** For a fresh start with other settings. */
  reset(): void {
    this.#problems.clear();
    this.#error = null;
    this.#report();
  }

  #report(): void {
    this.states.report(this.name, { error: this.#error, messages: this.#messages, leftOut: this.#leftOut });
  }
}
