import { createHash } from "node:crypto";
import type { Random } from "../../src/base/time/clock.ts";

/** Every choice of a run, drawn from its seed. */
export class Dice {
  #pool = new Uint32Array(0);
  #used = 0;
  #refills = 0;

  constructor(private readonly seed: number) {}

  readonly random: Random = () => {
    if (this.#used === this.#pool.length) {
      const digest = createHash("sha512").update(`${this.seed}/${this.#refills++}`).digest();
      this.#pool = new Uint32Array(Uint8Array.from(digest).buffer);
      this.#used = 0;
    }
    return this.#pool[this.#used++]! / 2 ** 32;
  };

  chance(probability: number): boolean {
    return this.random() < probability;
  }

  /** Both ends included. */
  between(low: number, high: number): number {
    return low + Math.floor(this.random() * (high - low + 1));
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.between(0, choices.length - 1)]!;
  }
}
