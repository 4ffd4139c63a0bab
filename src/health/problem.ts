/** What a problem concerns. With no field set, it concerns the whole node. */
export interface ProblemSubject {
  readonly box?: "outbox" | "inbox";
  readonly peer?: string;
  readonly channel?: string;
  readonly integration?: string;
}

/**
 * One thing that is wrong with a node, as `status`, `doctor`, the console and the metrics all show it.
 * It may leave the node, so it holds no payload, metadata or secret.
 */
export interface Problem {
  /** A word for programs, such as `link_down`. It never changes, and the manual lists it. */
  readonly kind: string;
  /** A fault holds up or endangers messages, and fails `doctor`. A notice is only worth knowing. */
  readonly severity: "fault" | "notice";
  readonly about: ProblemSubject;
  /** What is wrong, in whole sentences that name their subject. */
  readonly cause: string;
  /** What a person should do, in whole sentences. */
  readonly next_step: string;
}

/** A problem that holds up or endangers messages. */
export function fault(kind: string, cause: string, nextStep: string, about: ProblemSubject = {}): Problem {
  return { kind, severity: "fault", about, cause, next_step: nextStep };
}

/** A problem that holds up nothing for now. */
export function notice(kind: string, cause: string, nextStep: string, about: ProblemSubject = {}): Problem {
  return { kind, severity: "notice", about, cause, next_step: nextStep };
}

/** The cause and the next step as one paragraph. */
export function problemText({ cause, next_step }: Problem): string {
  return `${cause} ${next_step}`;
}
