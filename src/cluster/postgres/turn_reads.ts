import type { Statement } from "../../store/sql.ts";
import type { Execution } from "./connection/answers.ts";
import type { Pipeline } from "./connection/pipeline.ts";
import type { SqlValue } from "./connection/values.ts";

/** A read that this many turns have not needed is no longer made ahead. */
const HABIT_TURNS = 4;

interface Habit {
  readonly args: readonly SqlValue[];
  readonly turn: number;
  readonly job: number;
  readonly isRepeat: boolean;
}

/**
 * The single rows that a turn has read since its last change. Nobody else can change them during the turn. A busy lane
 * starts each job with the same reads, so those go out together: with the request for the turn, or with the first of them.
 */
export class TurnReads {
  readonly #known = new Map<Statement, { args: readonly SqlValue[]; execution: Execution }>();
  /** How each statement was last read before a job's first change. */
  readonly #habits = new Map<Statement, Habit>();
  #turn = 0;
  #job = 0;
  #isJobUnchanged = true;

  constructor(private readonly pipeline: Pick<Pipeline, "add">) {}

  /** Adds the likely reads behind a request for the turn. */
  beginTurn(): void {
    this.#known.clear();
    this.#turn++;
    for (const [statement, { turn }] of this.#habits) {
      if (this.#turn - turn > HABIT_TURNS) this.#habits.delete(statement);
    }
    this.#readAhead();
  }

  beginJob(): void {
    this.#job++;
    this.#isJobUnchanged = true;
  }

  /** The first row of a statement that changes nothing. It calls `ask` unless that row is known. */
  get(statement: Statement, args: readonly SqlValue[], ask: () => Execution): object | undefined {
    const isHabit = this.#note(statement, args);
    let known = this.#known.get(statement);
    if (!known || !areSame(known.args, args)) {
      if (isHabit) this.#readAhead(statement);
      known = { args, execution: ask() };
      this.#known.set(statement, known);
    }
    const [row] = known.execution.rows;
    return row && { ...row };
  }

  /** Has to be called before each change, and each undoing of one. */
  forget(): void {
    this.#known.clear();
    this.#isJobUnchanged = false;
  }

  /** True if this job begins as the last one with this read did. */
  #note(statement: Statement, args: readonly SqlValue[]): boolean {
    const habit = this.#habits.get(statement);
    if (!this.#isJobUnchanged || habit?.job === this.#job) return false;
    const isRepeat = areSame(habit?.args, args);
    this.#habits.set(statement, { args, turn: this.#turn, job: this.#job, isRepeat });
    return isRepeat;
  }

  #readAhead(except?: Statement): void {
    for (const [statement, { args, isRepeat }] of this.#habits) {
      if (!isRepeat || statement === except || this.#known.has(statement)) continue;
      this.#known.set(statement, { args, execution: this.pipeline.add(statement, args, { rows: 1 }) });
    }
  }
}

/** Bytes never count as the same, since their owner may have changed them. */
function areSame(earlier: readonly SqlValue[] | undefined, args: readonly SqlValue[]): boolean {
  return earlier?.every((value, index) => value === args[index] && !(value instanceof Uint8Array)) ?? false;
}
