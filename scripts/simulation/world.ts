import type { Dice } from "./dice.ts";
import type { Tally } from "./tally.ts";
import type { VirtualTime } from "./virtual_time.ts";

/** What every part of one seed's run shares. */
export interface World {
  readonly time: VirtualTime;
  readonly dice: Dice;
  readonly tally: Tally;
  /** The folder for the machines' files. */
  readonly root: string;
  /** What went wrong in the background. The first of them fails the seed. */
  readonly failures: unknown[];
}
