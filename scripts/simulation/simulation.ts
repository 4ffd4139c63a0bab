import { existsSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "../../src/base/errors.ts";
import { Dice } from "./dice.ts";
import { makeFilesInstant } from "./instant_files.ts";
import { keepConnections } from "./kept_connections.ts";
import { newFleet } from "./new_fleet.ts";
import { Scenario } from "./scenario.ts";
import type { Tally } from "./tally.ts";
import { VirtualTime } from "./virtual_time.ts";

/** Plays seeds, one at a time, on real SQLite with fake time and fake links. A thread can have only one at once. */
export class Simulation implements Disposable {
  readonly #cleanUp = new DisposableStack();
  readonly #folder: string;
  readonly #root: string;

  constructor() {
    // In memory where possible: the crashes here lose what was not committed, and the disk's speed adds nothing.
    const dir = existsSync("/dev/shm") ? "/dev/shm" : undefined;
    this.#folder = Deno.makeTempDirSync({ prefix: "stowline-simulation-", dir });
    this.#root = join(this.#folder, "seed");
    this.#cleanUp.defer(() => Deno.removeSync(this.#folder, { recursive: true }));
    this.#cleanUp.use(makeFilesInstant());
    this.#cleanUp.use(keepConnections(this.#root));
  }

  /** Throws, naming the seed, if a promise is broken. */
  async play(seed: number, tally: Tally): Promise<void> {
    const root = this.#root;
    const bundles = join(root, "bundles");
    Deno.mkdirSync(bundles, { recursive: true });
    try {
      const world = { time: new VirtualTime(), dice: new Dice(seed), tally, root, failures: [] };
      await new Scenario(world, await newFleet(join(this.#folder, "new"))).run();
    } catch (cause) {
      throw new Error(`Seed ${seed} failed (npm run simulate -- --seed ${seed}): ${messageOf(cause)}`, { cause });
    } finally {
      Deno.removeSync(bundles, { recursive: true });
    }
  }

  [Symbol.dispose](): void {
    this.#cleanUp.dispose();
  }
}
