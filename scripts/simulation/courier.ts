import { join } from "node:path";
import { exportBundle, importBundle } from "../../src/operations/bundles.ts";
import type { Expectations } from "./expectations.ts";
import type { World } from "./world.ts";

const ACTOR = "simulation";

/** Carries bundles between two nodes, in any order, however late, and sometimes twice. */
export class Courier {
  hasCarried = false;
  #carried: { path: string; direction: Expectations }[] = [];
  #written = 0;

  constructor(private readonly directions: readonly Expectations[], private readonly world: World) {}

  /** Exports a bundle, imports one that is on its way, or both. */
  async travel(): Promise<void> {
    const { dice } = this.world;
    if (this.#carried.length === 0 || dice.chance(0.7)) await this.#export(dice.pick(this.directions));
    if (dice.chance(0.7)) await this.#import(dice.pick(this.#carried));
  }

  /** Carries a fresh bundle each way until every receipt is answered, as a site does that works by bundles. */
  async settleUp(): Promise<void> {
    const [there, back] = this.directions;
    for (const direction of [there!, back!, there!, back!]) {
      await this.#export(direction);
      await this.#import(this.#carried.at(-1)!);
    }
  }

  loseBundles(): void {
    this.#carried = [];
  }

  async #export(direction: Expectations): Promise<void> {
    const { from, to } = direction;
    const path = join(this.world.root, "bundles", `${from.name}-${to.name}-${this.#written++}.bundle`);
    await this.world.time.finish(exportBundle(from.run.services, { path, to: to.name, actor: ACTOR }));
    direction.excuse("bundled");
    this.#carried.push({ path, direction });
    this.hasCarried = true;
  }

  async #import({ path, direction }: { path: string; direction: Expectations }): Promise<void> {
    // The calendars here jump by decades, which would expire whatever has a time to live.
    const importing = importBundle(direction.to.run.services, { path, actor: ACTOR, ignoreAge: true });
    if ((await this.world.time.finish(importing)).accepted > 0) this.world.tally.count("messages in a bundle");
  }
}
