import type { SinkMessage, SinkOutcome } from "../contract.ts";

// A dead letter's progress is kept too, for `inbox retry`.
const MAX_FILES = 256;
const MAX_LISTED = 10;
// So many refusals in a row may be the receiver's fault.
const SUSPICIOUS_RUN = 3;

type Failure = Exclude<SinkOutcome, { kind: "taken" }>;

/** Which messages of each unfinished file the receiver has taken. It is kept in memory only. */
export class FileProgress {
  /** The one that was tried last comes last. A byte is 1 for a message that is taken. */
  readonly #files = new Map<string, Uint8Array>();

  /** Begins a try at a file of `count` messages. */
  of(payload: SinkMessage, count: number): FileAttempt {
    const taken = this.#files.get(keyOf(payload)) ?? new Uint8Array(count);
    this.forget(payload);
    if (this.#files.size >= MAX_FILES) this.#files.delete(this.#files.keys().next().value!);
    this.#files.set(keyOf(payload), taken);
    return new FileAttempt(taken);
  }

  forget(payload: SinkMessage): void {
    this.#files.delete(keyOf(payload));
  }
}

/** One try at a file. */
export class FileAttempt {
  #firstRefused: { index: number; failure: Failure } | undefined;
  #stoppedBy: { index: number; failure: Failure } | undefined;
  /** Undefined until this try has had a success. */
  #refusalsSinceSuccess: number | undefined;

  constructor(private readonly taken: Uint8Array) {}

  /** Whether a message has failed that the next must not pass. */
  get mustStop(): boolean {
    return this.#stoppedBy !== undefined;
  }

  isTaken(index: number): boolean {
    return this.taken[index] === 1;
  }

  note(index: number, outcome: SinkOutcome): void {
    if (outcome.kind === "taken") {
      this.taken[index] = 1;
      this.#refusalsSinceSuccess = 0;
    } else if (outcome.kind === "refused" || outcome.kind === "unfit") {
      this.#firstRefused ??= { index, failure: outcome };
      if (this.#refusalsSinceSuccess !== undefined) this.#refusalsSinceSuccess++;
    } else this.#stoppedBy ??= { index, failure: outcome };
  }

  /** The outcome for the whole file, which says what is missing of it. Undefined if all is taken. */
  failure(): Failure | undefined {
    const { index, failure } = this.#stoppedBy ?? this.#firstRefused ?? {};
    if (!failure) return undefined;
    const missing = [...this.taken.keys().filter((each) => !this.isTaken(each))];
    const listed = missing.slice(0, MAX_LISTED).map((each) => each + 1).join(", ");
    const more = missing.length > MAX_LISTED ? ` and ${missing.length - MAX_LISTED} more` : "";
    const place = `Of its ${this.taken.length} HL7 messages, the receiver has all but number ${listed}${more}.`;
    const placed = (text: string): string => `${place} Number ${index! + 1}: ${text}`;
    // Among successes, a refusal is surely the message's fault, and must not count against the receiver.
    if (failure.kind === "refused" && (this.#refusalsSinceSuccess ?? Infinity) < SUSPICIOUS_RUN) {
      return { kind: "unfit", reason: placed(failure.reason) };
    }
    if ("reason" in failure && failure.reason) return { ...failure, reason: placed(failure.reason) };
    return "problem" in failure && failure.problem ? { ...failure, problem: placed(failure.problem) } : failure;
  }
}

function keyOf({ from, id }: SinkMessage): string {
  return `${from}/${id}`;
}
