import type { Problem } from "./problem.ts";

/** Problems that only the running node can notice, each under a key by which its owner takes it back. */
export class RaisedProblems {
  readonly #byKey = new Map<string, Problem>();

  raise(key: string, problem: Problem): void {
    this.#byKey.set(key, problem);
  }

  clear(key: string): void {
    this.#byKey.delete(key);
  }

  all(): Problem[] {
    return [...this.#byKey.values()];
  }
}
