/** Of one kind, a status lists this many, so that its size does not grow with a fleet. */
const MAX_LISTED = 20;
/** Kinds that say why something waits, and ask nothing of anyone. */
const NEEDS_NOBODY = new Set(["draining", "sending_large_message", "site_events"]);
const USUAL_OFFLINE = new Set(["link_down", "peer_never_joined", "node_stopped", "outcomes_held"]);

/** Which of a node's two mailboxes. */
export type Box = "outbox" | "inbox";

/** What a problem concerns. With no field set, it concerns the whole node. */
export interface ProblemSubject {
  readonly box?: Box;
  readonly peer?: string;
  readonly channel?: string;
  readonly consumer?: string;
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
  /** Where `cause` gives an age: the same with a time, which stays true in a report. No list shows it. */
  readonly datedCause?: string;
  /** What a person should do, in whole sentences. */
  readonly next_step: string;
  /** Set on the entry that stands for those of its kind that are not listed: how many they are. */
  readonly unlisted?: number;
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

/** Whether a person has something to do about it. Only those count as warnings. */
export function needsAttention({ kind }: Problem): boolean {
  return !NEEDS_NOBODY.has(kind);
}

/** Whether it is as it should be at a site with no link, where messages wait for the next bundle. */
export function isUsualOffline({ kind }: Problem): boolean {
  return USUAL_OFFLINE.has(kind);
}

/** One group for each kind and severity. The faults come first, and otherwise the order stays. */
export function groupByKind(problems: readonly Problem[]): Problem[][] {
  const faultsFirst = problems.toSorted((a, b) => Number(a.severity !== "fault") - Number(b.severity !== "fault"));
  return [...Map.groupBy(faultsFirst, ({ kind, severity }) => `${kind}/${severity}`).values()];
}

/** The problems as a status lists them: the first 20 of each kind, and one entry for the rest. */
export function shortList(problems: readonly Problem[]): Problem[] {
  return groupByKind(problems.map(({ datedCause: _, ...problem }) => problem)).flatMap((group) => {
    const unlisted = group.length - MAX_LISTED;
    if (unlisted <= 1) return group;
    const { kind, severity } = group[0]!;
    const cause = `${unlisted} more problems of the kind ${kind} are not listed.`;
    const next_step = "They show here as the others are mended.";
    return [...group.slice(0, MAX_LISTED), { kind, severity, about: {}, cause, next_step, unlisted }];
  });
}

/** How many problems a short list stands for. */
export function countProblems(problems: readonly Problem[]): number {
  return problems.reduce((sum, { unlisted = 1 }) => sum + unlisted, 0);
}
