// Nobody can visit the box, so a node that meets damage stops, repairs its store and starts again, all by itself.
import { type RunningNode, startNode } from "../../app/node.ts";
import type { Runtime } from "../../app/runtime.ts";
import { lockExistingStore, pathsOf } from "../../app/store.ts";
import { messageOf } from "../../base/errors.ts";
import { sleep } from "../../base/time/clock.ts";
import type { Config } from "../../config/schema.ts";
import { DamageError, DamageLog } from "../../store/damage_log.ts";
import { scanIfSmall } from "../../store/damage_watch.ts";
import { DOCTOR_ACT } from "../doctor/doctor_act.ts";

// A disk that keeps failing needs a person, and each repair keeps a copy of the store.
const MAX_UNSEEN_REPAIRS = 3;
const RETRY_MS = 60 * 60_000;
const LOOK_EVERY_MS = 1000;

/** Starts a node as often as its store needs a repair. */
export class SelfRepair {
  #damage: DamageLog;
  #notBeforeMs = -Infinity;

  constructor(private config: Config, private readonly runtime: Runtime) {
    this.#damage = new DamageLog(pathsOf(config), runtime.clock, runtime.log);
  }

  /** Repairs known damage first. If that fails, the node still starts if it can, and moves what is whole. */
  async start(): Promise<RunningNode> {
    const { config } = this;
    await this.#lookBeforeStart();
    if (this.#isDue(this.#damage)) await this.#repair();
    try {
      return await startNode(config, this.runtime, { doctor: DOCTOR_ACT });
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
      this.#damage.report(error);
      if (!this.#isDue(this.#damage)) throw error;
      await this.#repair();
      return await startNode(config, this.runtime, { doctor: DOCTOR_ACT });
    }
  }

  /** Resolves when this node should stop for a repair, or when the signal aborts. */
  async whenNeeded({ services }: RunningNode, signal: AbortSignal): Promise<void> {
    const { damage } = services.local.store.db;
    while (!signal.aborted && !this.#isDue(damage)) await sleep(this.runtime.clock, LOOK_EVERY_MS, signal);
    // On a full disk, only this one knows of the damage.
    this.#damage = damage;
    this.config = services.config;
  }

  /** So that callers do not find a node that serves for a moment and stops again. */
  async #lookBeforeStart(): Promise<void> {
    const paths = pathsOf(this.config);
    try {
      using _lock = await lockExistingStore(this.config, this.runtime, "node");
      const finding = scanIfSmall(paths);
      if (finding) this.#damage.report({ finding, tables: [] });
    } catch (error) {
      // Whatever else is wrong, the start itself will say.
      if (error instanceof DamageError) this.#damage.report(error);
    }
  }

  #isDue(damage: DamageLog): boolean {
    if (this.runtime.clock.monotonicMs() < this.#notBeforeMs || !damage.isDamaged()) return false;
    return damage.notes().filter(({ kind }) => kind === "repaired").length < MAX_UNSEEN_REPAIRS;
  }

  async #repair(): Promise<void> {
    const { config, runtime, runtime: { clock, log } } = this;
    const { checkLocked, failedChecks, rebuildOrReindex, repairStore } = await import("./repair.ts");
    try {
      const report = await checkLocked(config, runtime);
      let text = this.#damage.notes().map((note) => note.kind === "damaged" ? `${note.text} ` : "").join("");
      if (!failedChecks(report).includes("integrity")) {
        await repairStore(config, runtime, report, "node");
      } else if (await rebuildOrReindex(config, runtime, "node", report)) {
        text = "";
      }
      this.#damage.clear("damaged");
      if (text) this.#damage.add({ kind: "repaired", text: `${text}Nothing was lost.` });
      log.warn("repaired the store", { report: this.#damage.notes().at(-1)?.text });
    } catch (error) {
      this.#notBeforeMs = clock.monotonicMs() + RETRY_MS;
      log.error("the store could not be repaired; will try again in an hour", { error: messageOf(error) });
      this.#damage.add({ kind: "damaged", text: `The node could not repair it. ${messageOf(error)}` });
    }
  }
}
