import type { DamageNote } from "../store/damage_log.ts";
import { STORE_DAMAGED } from "./node_problems.ts";
import { fault, notice, type Problem } from "./problem.ts";

const CLEAR = "`stowline check --repair` clears this report.";

/** What the store's damage log means for an operator. Damage that is still there is one problem, however often met. */
export function damageProblems(notes: readonly DamageNote[]): Problem[] {
  const problems: Problem[] = [];
  const damaged = notes.filter(({ kind }) => kind === "damaged");
  if (damaged.length > 0) {
    const cause = [...new Set(damaged.map(({ text }) => text))].join(" ");
    const nextStep = "Stop the node, run `stowline check --repair`, and check the disk.";
    problems.push(fault(STORE_DAMAGED, `${cause} Messages may be held up.`, nextStep));
  }
  for (const { kind, time, text, lost } of notes) {
    if (kind === "wal_cut") {
      problems.push(fault("wal_cut", `Found at ${time}: ${text}`, `Send them again, and check the disk. ${CLEAR}`));
    } else if (kind === "repaired") {
      const cause = `The store was damaged, and the node repaired it at ${time}. ${text}`;
      const nextStep = `${lost ? "Send again what is gone, and check" : "Check"} the disk. ${CLEAR}`;
      problems.push((lost ? fault : notice)("store_repaired", cause, nextStep));
    }
  }
  return problems;
}
