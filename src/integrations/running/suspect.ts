// A far side that fails one message looks like one that fails them all. Only a later message can tell the two apart, so
// the sink sends some as probes. If one is taken, those before it have to become dead letters, or order would break.
// That is wrong if the far side recovered during the probes, which is why they start late and become rare.
import type { SinkOutcome } from "../contract.ts";

/** An outcome that may be the message's fault. */
export type Doubt = Extract<SinkOutcome, { kind: "refused" | "failed" | "unanswered" }>;

/** How often and for how long a message has to fail before a step is taken. */
interface Patience {
  readonly tries: number;
  readonly forMs: number;
}

const BEFORE_PROBING: Readonly<Record<Doubt["kind"], Patience>> = {
  refused: { tries: 4, forMs: 5000 },
  failed: { tries: 5, forMs: 20_000 },
  unanswered: { tries: 5, forMs: 20_000 },
};
const BEFORE_GIVING_UP: Readonly<Record<Doubt["kind"], Patience>> = {
  refused: { tries: 6, forMs: 30_000 },
  // The far side neither has the message nor blames it, and at the end of a lane it holds up nothing.
  failed: { tries: Infinity, forMs: Infinity },
  unanswered: { tries: 20, forMs: 30_000 },
};
const FIRST_REST_MS = 5000;
const MAX_REST_MS = 15 * 60_000;
// Probes get at most one part in this many of the time.
const REST_FACTOR = 20;

/** The first message of a lane, while it keeps failing in a way that may be its own fault. */
export class Suspect {
  #tries = 0;
  /** Rounds of probes that went as far as they might, and found nothing that the far side takes. */
  #fullRounds = 0;
  #restUntilMs = 0;

  constructor(readonly id: string, private readonly sinceMs: number) {}

  /** Counts a failure. Returns how many later messages may now be sent as probes, which is mostly none. */
  fail(kind: Doubt["kind"], nowMs: number, lookAhead: number): number {
    this.#tries++;
    if (!this.#hasOutlasted(BEFORE_PROBING[kind], nowMs) || nowMs < this.#restUntilMs) return 0;
    // A refusal blames the message. An error or silence is more often an outage, so those probes start with one.
    return kind === "refused" ? lookAhead : Math.min(lookAhead, 2 ** this.#fullRounds);
  }

  /** Notes a round of probes of which none was taken. `full` is false if the lane had too few messages for it. */
  rest(startedMs: number, nowMs: number, full: boolean): void {
    const restMs = full ? Math.min(MAX_REST_MS, FIRST_REST_MS * 2 ** this.#fullRounds) : FIRST_REST_MS;
    if (full) this.#fullRounds++;
    this.#restUntilMs = nowMs + Math.max(restMs, REST_FACTOR * (nowMs - startedMs));
  }

  /** True if it has failed for long enough to be given up, where no later message can be tried. */
  isHopeless(doubt: Doubt, nowMs: number): boolean {
    const kind = doubt.kind === "failed" && doubt.isKept ? "unanswered" : doubt.kind;
    return this.#hasOutlasted(BEFORE_GIVING_UP[kind], nowMs);
  }

  #hasOutlasted({ tries, forMs }: Patience, nowMs: number): boolean {
    return this.#tries >= tries && nowMs - this.sinceMs >= forMs;
  }
}

/** The reason of the dead letter that such an outcome makes. */
export function reasonOf(doubt: Doubt): string {
  if (doubt.kind === "unanswered") return `It was never answered, so the far side may have it. ${doubt.problem}`;
  return doubt.kind === "refused" ? doubt.reason : doubt.reason ?? doubt.problem;
}
