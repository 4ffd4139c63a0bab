import { cpSync } from "node:fs";
import { join } from "node:path";
import { type LocalStores, localStores } from "../../src/app/local_stores.ts";
import type { Runtime } from "../../src/app/runtime.ts";
import { openConfiguredStore } from "../../src/app/store.ts";
import { recover, startUpkeep } from "../../src/app/upkeep.ts";
import { createLog } from "../../src/base/log.ts";
import { resolveConfig } from "../../src/config/load.ts";
import type { Dice } from "./dice.ts";
import { MachineClock, type VirtualTime } from "./virtual_time.ts";

/** One run of a node: its real stores and chores, without its sockets. */
export interface Run {
  readonly stores: LocalStores;
  readonly runtime: Runtime;
  /** False from the instant of a crash. What the run does after that never happened. */
  alive: boolean;
  /** What has to end before its store closes. */
  readonly cleanUp: AsyncDisposableStack;
}

/** A node's disk and clocks, which outlive its runs. */
export class Machine {
  readonly clock: MachineClock;
  /** What the live runs logged as errors. No fault of the simulation is an excuse for one. */
  readonly errors: string[] = [];
  run!: Run;
  #boots = 0;

  constructor(
    readonly name: "agent" | "hub",
    private readonly root: string,
    private readonly settings: string,
    private readonly time: VirtualTime,
    private readonly dice: Dice,
  ) {
    this.clock = new MachineClock(time);
  }

  get #dataDir(): string {
    return join(this.root, `${this.name}-${this.#boots}`);
  }

  async boot(): Promise<void> {
    const boot = this.#boots;
    const log = createLog({ level: "error", format: "json" }, (line) => boot === this.#boots && this.errors.push(line));
    const environment = (name: string): string | undefined => name === "CA_MASTER_KEY" ? "5a".repeat(32) : undefined;
    const runtime = { clock: this.clock, random: this.dice.random, log, environment };
    const text = `tunnel.url = "https://hub"\nstorage.dir = ${JSON.stringify(this.#dataDir)}\n${this.settings}`;
    const config = resolveConfig(text, join(this.root, "stowline.toml"), environment);

    const cleanUp = new AsyncDisposableStack();
    const store = cleanUp.adopt(
      await this.time.finish(openConfiguredStore(config, runtime, "node")),
      (store) => store.close(),
    );
    const stores = localStores(store, config, runtime);
    await this.time.finish(recover(stores, log));
    cleanUp.defer(startUpkeep(stores, log));
    this.run = { stores, runtime, alive: true, cleanUp };
  }

  /** The next run gets the files as they are at this instant: nothing that was queued or in memory reaches them. */
  async crash(): Promise<void> {
    const before = this.#dataDir;
    this.#boots++;
    cpSync(before, this.#dataDir, { recursive: true, filter: (path) => !/\.(db-shm|reserve)$/.test(path) });
    await this.stop();
    Deno.removeSync(before, { recursive: true });
  }

  stop(): Promise<void> {
    this.run.alive = false;
    return this.time.finish(this.run.cleanUp.disposeAsync());
  }
}
