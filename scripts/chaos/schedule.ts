import { createHash } from "node:crypto";
import type { Random } from "../../src/base/time/clock.ts";

export const FAULT_KINDS = [
  "kill_agent",
  "kill_hub",
  "reset",
  "black_hole",
  "drop_to_hub",
  "drop_to_agent",
  "stall",
] as const;
export type FaultKind = (typeof FAULT_KINDS)[number];

export interface Fault {
  readonly kind: FaultKind;
  /** Before it. */
  readonly pauseMs: number;
  /** How long the node stays down, or the link cut. */
  readonly holdMs: number;
  /** A kill that does not wait for the last fault to heal, and so can hit a node that is starting. */
  readonly hasty: boolean;
}

// Half of all faults are kills.
const MORE_KILLS: FaultKind[] = ["kill_agent", "kill_hub", "kill_agent", "kill_hub"];

/** Each `purpose` has its own sequence, so that the pace of one part does not change another's numbers. */
export function seeded(seed: number, purpose: string): Random {
  let draws = 0;
  return () => createHash("sha256").update(`${seed}/${purpose}/${draws++}`).digest().readUInt32BE() / 2 ** 32;
}

export function between(random: Random, least: number, most: number): number {
  return least + Math.floor(random() * (most - least + 1));
}

/** Dealt from shuffled decks. The first has each kind once, so that even a short run meets them all. */
export function planFaults(seed: number, count: number): Fault[] {
  const random = seeded(seed, "faults");
  const faults: Fault[] = [];
  while (faults.length < count) {
    const isFirst = faults.length === 0;
    const deck = [...FAULT_KINDS, ...isFirst ? [] : MORE_KILLS];
    while (deck.length > 0) {
      const kind = deck.splice(between(random, 0, deck.length - 1), 1)[0]!;
      const isKill = kind.startsWith("kill");
      const [pauseMs, holdMs] = [between(random, 0, 400), between(random, 50, isKill ? 400 : 1500)];
      faults.push({ kind, pauseMs, holdMs, hasty: isKill && !isFirst && random() < 0.3 });
    }
  }
  return faults.slice(0, count);
}
