// A site's releases, and how far an upgrade has come. They are files beside the store and not rows in it, because they
// decide which executable may open the store.
import { basename, join } from "node:path";
import * as v from "valibot";
import { errnoOf } from "../../base/errors.ts";
import { createFile, removeIfPresent, statIfPresent, syncFolder } from "../../base/files/io.ts";
import { shareOwner } from "../../base/files/ownership.ts";
import type { Shape } from "../../base/shapes.ts";
import { VERSION_FORM } from "../../base/version.ts";
import type { StorePaths } from "../../store/paths.ts";

const STATE_FILE = "state.json";
const Version = v.pipe(v.string(), v.regex(VERSION_FORM));

/** How an upgrade can end at a site. */
export const UPGRADE_RESULTS = ["done", "refused", "failed", "rolled_back"] as const;
export type UpgradeResult = typeof UPGRADE_RESULTS[number];

/** What the hub asked for, and who asked there. */
const Order = v.object({ rollout: v.string(), actor: v.string(), version: Version });
export type UpgradeOrder = Shape<typeof Order>;

const Attempt = v.object({
  order: Order,
  /** The version that ran before. */
  from: Version,
  /** The old release serves while `checking`, and has stopped for the `trial`. */
  step: v.picklist(["checking", "trial"]),
  /** How often this step has been begun. */
  starts: v.number(),
  /** False at a site that travels by bundle. */
  mustConnect: v.boolean(),
  /** Whether the new release changes the layout of the store. */
  migrates: v.boolean(),
});
export type UpgradeAttempt = Shape<typeof Attempt>;

const Outcome = v.object({
  order: Order,
  from: Version,
  result: v.picklist(UPGRADE_RESULTS),
  error: v.nullable(v.string()),
  endedAt: v.number(),
  /** True while a release that did not serve on trial has yet to serve for as long. */
  isUnproven: v.optional(v.boolean()),
  /** Whether the audit log and the outbox have it. */
  isTold: v.boolean(),
});
export type UpgradeOutcome = Shape<typeof Outcome>;

// Each release reads what the ones before and after it wrote, so fields may be added and never changed.
const State = v.object({
  /** The release in this folder that takes the installed executable's place. */
  current: v.optional(Version),
  attempt: v.optional(Attempt),
  last: v.optional(Outcome),
});
export type UpgradeState = Shape<typeof State>;

/** The folder `NAME.releases` in the data folder. Only the process that runs the node writes to it. */
export class ReleaseFolder {
  readonly dir: string;
  /** Where the self-test works, and where a release is tried on a copy of the store. */
  readonly scratch: string;

  constructor({ dir, database }: StorePaths) {
    this.dir = join(dir, `${basename(database, ".db")}.releases`);
    this.scratch = join(this.dir, "scratch");
  }

  fileOf(version: string): string {
    return join(this.dir, `stowline-${version}`);
  }

  /** Empty if there is none, or if it is damaged: then the installed executable runs. */
  read(): UpgradeState {
    try {
      return v.parse(State, JSON.parse(Deno.readTextFileSync(join(this.dir, STATE_FILE))));
    } catch {
      return {};
    }
  }

  /** Changes the state durably, with one rename. */
  update(change: UpgradeState): void {
    this.create();
    const draft = join(this.dir, "state.draft");
    removeIfPresent(draft);
    createFile(draft, `${JSON.stringify({ ...this.read(), ...change })}\n`, 0o600);
    this.moveIn(draft, join(this.dir, STATE_FILE));
  }

  /** Ends an upgrade. After `done`, the new release is the node's. */
  end(
    { order, from }: Pick<UpgradeAttempt, "order" | "from">,
    outcome: Pick<UpgradeOutcome, "result" | "error" | "endedAt" | "isUnproven">,
  ): void {
    const hasSwitched = outcome.result === "done" && order.version !== from;
    const last = { order, from, ...outcome, isTold: false };
    this.update({ attempt: undefined, last, ...hasSwitched && { current: order.version } });
  }

  create(): void {
    if (statIfPresent(this.dir)) return;
    Deno.mkdirSync(this.dir, { mode: 0o700 });
    shareOwner(this.dir);
    syncFolder(join(this.dir, ".."));
  }

  /** Gives a synced draft its name. */
  moveIn(draft: string, path: string): void {
    shareOwner(draft);
    Deno.renameSync(draft, path);
    syncFolder(this.dir);
  }

  /** Removes all that the state does not name. */
  tidy(): void {
    const { current, attempt } = this.read();
    const kept = [current, attempt?.order.version].map((version) => version && this.fileOf(version));
    try {
      for (const { name } of [...Deno.readDirSync(this.dir)]) {
        const path = join(this.dir, name);
        if (name !== STATE_FILE && !kept.includes(path)) Deno.removeSync(path, { recursive: true });
      }
    } catch (error) {
      if (errnoOf(error) !== "ENOENT") throw error;
    }
  }
}
