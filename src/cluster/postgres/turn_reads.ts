import type { Statement } from "../../store/sql.ts";
import type { Execution } from "./connection/answers.ts";
import type { Pipeline } from "./connection/pipeline.ts";
import type { SqlValue } from "./connection/values.ts";

/** A read that this many turns have not needed is no longer made ahead. */
const HABIT_TURNS = 4;

interface Habit {
  readonly args: readonly SqlValue[];
  readonly turn: number;
  readonly isRepeat: boolean;
}

/**
 * The single rows that a turn has read since its last change. Nobody else can change them during the turn. A busy lane
 * starts each turn with the same reads, so those go out with the request for the turn, and cost no round trip.
 */
export class TurnReads {
  readonly #known = new Map<Statement, { args: readonly SqlValue[]; execution: Execution }>();
  /** How each statement was last read before a turn's first change. */
  readonly #habits = new Map<Statement, Habit>();
  #turn = 0;
  #isUnchanged = true;

  /** Adds the likely reads behind a request for the turn. */
  readAhead(pipeline: Pipeline): void {
    this.#known.clear();
    this.#isUnchanged = true;
    this.#turn++;
    for (const [statement, { args, turn, isRepeat }] of this.#habits) {
      if (this.#turn - turn > HABIT_TURNS) this.#habits.delete(statement);
      else if (isRepeat) this.#known.set(statement, { args, execution: pipeline.add(statement, args, { rows: 1 }) });
    }
  }

  /** The first row of a statement that changes nothing. It calls `ask` unless that row is known. */
  get(statement: Statement, args: readonly SqlValue[], ask: () => Execution): object | undefined {
    const habit = this.#habits.get(statement);
    if (this.#isUnchanged && habit?.turn !== this.#turn) {
      this.#habits.set(statement, { args, turn: this.#turn, isRepeat: areSame(habit?.args, args) });
    }
    let known = this.#known.get(statement);
    if (!known || !areSame(known.args, args)) {
      known = { args, execution: ask() };
      this.#known.set(statement, known);
    }
    const [row] = known.execution.rows;
    return row && { ...row };
  }

  /** Has to be called before each change, and each undoing of one. */
  forget(): void {
    this.#known.clear();
    this.#isUnchanged = false;
  }
}

/** Bytes never count as the same, since their owner may have changed them. */
function areSame(earlier: readonly SqlValue[] | undefined, args: readonly SqlValue[]): boolean {
  return earlier?.every((value, index) => value === args[index] && !(value instanceof Uint8Array)) ?? false;
}
