import { join } from "node:path";
import { rotateStore } from "../../src/app/rotation.ts";
import type { Runtime } from "../../src/app/runtime.ts";
import { openServices, type Services } from "../../src/app/services.ts";
import { openConfiguredStore, pathsOf } from "../../src/app/store.ts";
import { recover, startUpkeep } from "../../src/app/upkeep.ts";
import { hasCode } from "../../src/base/errors.ts";
import { Listeners } from "../../src/base/listeners.ts";
import { createLog } from "../../src/base/log.ts";
import { HUB } from "../../src/base/message/delivery.ts";
import { resolveConfig } from "../../src/config/load.ts";
import type { Config } from "../../src/config/schema.ts";
import { watchHealth } from "../../src/health/watch.ts";
import { closeFilledGaps } from "../../src/messages/gaps/gap_filling.ts";
import { type DiskImage, readImage, writeImage } from "./disk_image.ts";
import { MachineClock } from "./virtual_time.ts";
import type { World } from "./world.ts";

/** One run of a node: its real stores and chores, without its sockets. */
export interface Run {
  readonly services: Services;
  /** False from the instant of a crash. What the run does after that never happened. */
  alive: boolean;
  /** What has to end before its store closes. */
  readonly cleanUp: AsyncDisposableStack;
}

/** All that it takes to bring a machine back to one instant. */
export interface MachineImage {
  readonly files: DiskImage;
  readonly masterKey: string;
}

/** A node's disk and clocks, which outlive its runs. */
export class Machine {
  readonly clock: MachineClock;
  readonly database: string;
  run!: Run;
  wasRestored = false;
  wasDamaged = false;
  /** Starts the programs that use the node, at each boot. */
  readonly booted = new Listeners<[Run]>();
  readonly #folder: string;
  #config: Config;
  #stopChores = (): Promise<void> => Promise.resolve();
  #masterKey = "5a".repeat(32);

  /** The machine named `hub` is one. `settings` are lines for its config. */
  constructor(readonly name: string, settings: string, private readonly world: World) {
    this.clock = new MachineClock(world.time);
    this.#folder = join(world.root, name);
    const tunnel = name === HUB ? 'tunnel.listen = "127.0.0.1:0"' : 'tunnel.url = "https://hub"';
    const text = `${tunnel}\nstorage.dir = "data"\nstorage.durability = "relaxed"\n${settings}`;
    this.#config = resolveConfig(text, join(this.#folder, "stowline.toml"), () => undefined);
    this.database = pathsOf(this.#config).database;
  }

  /** Gives the node this `storage.max_bytes` from its next boot on. */
  setQuota(maxBytes: number): void {
    this.#config = { ...this.#config, storage: { ...this.#config.storage, max_bytes: maxBytes } };
  }

  /** The files as they are at this instant: nothing that is queued or in memory reaches them. */
  image(): MachineImage {
    return { files: readImage(this.#folder), masterKey: this.#masterKey };
  }

  /** Starts a run, from an image or else from the files that the last run left. */
  async boot(image?: MachineImage): Promise<void> {
    if (image) {
      writeImage(this.#folder, image.files);
      this.#masterKey = image.masterKey;
    }
    const { time } = this.world;
    let run: Run | undefined = undefined;
    const runtime = this.#runtime(() => run?.alive ?? true);
    const cleanUp = new AsyncDisposableStack();
    const services = cleanUp.use(await time.finish(openServices(this.#config, runtime, "node")));
    run = { services, alive: true, cleanUp };
    this.run = run;
    await time.finish(recover(services.local, runtime.log));
    this.#stopChores = startUpkeep(services.local, runtime.log);
    cleanUp.defer(() => this.#stopChores());
    cleanUp.use(watchHealth({ ...services, ...runtime, laneNotes: services.local.laneNotes }));
    cleanUp.use(closeFilledGaps(services.local));
    this.booted.emit(run);
  }

  /** Ends the run. Its programs count nothing from now on, so a fleet's machine has to boot from an image next. */
  stop(): Promise<void> {
    if (!this.run?.alive) return Promise.resolve();
    this.run.alive = false;
    return this.world.time.finish(this.run.cleanUp.disposeAsync());
  }

  /** Starts the chores afresh, which makes those of each minute due at once. Sixty idle ticks would cost more. */
  async hurryChores(): Promise<void> {
    const { local, runtime } = this.run.services;
    await this.world.time.finish(this.#stopChores());
    this.#stopChores = startUpkeep(local, runtime.log);
  }

  /** On a stopped machine: re-seals an image under a new master key. False if the store is too full for that. */
  async rotateKey(image: MachineImage): Promise<boolean> {
    writeImage(this.#folder, image.files);
    const { time, dice } = this.world;
    const newKey = Uint8Array.from({ length: 32 }, () => dice.between(0, 255));
    const runtime = this.#runtime(() => true);
    const store = await time.finish(openConfiguredStore(this.#config, runtime, "alone"));
    try {
      rotateStore(store, this.#config, runtime, { newKey: newKey.slice(), actor: "simulation", progress: () => {} });
      this.#masterKey = newKey.toHex();
      return true;
    } catch (error) {
      if (hasCode(error, "store_full")) return false;
      throw error;
    } finally {
      await time.finish(store.close());
    }
  }

  /** Runs a program's work in the background. It may fail only once its run has ended. */
  watch(run: Run, work: () => Promise<unknown>): void {
    work().catch((error) => run.alive && this.world.failures.push(error));
  }

  #isDeserved(errorLine: string): boolean {
    if (errorLine.includes("lacks messages that it had acknowledged")) return this.wasRestored;
    return errorLine.includes("a damaged row took several messages") && this.wasDamaged;
  }

  /** A live node may log an error only for a loss that it has really had. */
  #runtime(isAlive: () => boolean): Runtime {
    const log = createLog({ level: "error", format: "json" }, (line) => {
      if (isAlive() && !this.#isDeserved(line)) {
        this.world.failures.push(new Error(`Node ${this.name} logged an error: ${line}`));
      }
    });
    const environment = (name: string): string | undefined => name === "CA_MASTER_KEY" ? this.#masterKey : undefined;
    return { clock: this.clock, random: this.world.dice.random, log, environment };
  }
}
