import type { IntegrationReporter } from "./reporter.ts";

/** So many refusals in a row are each the message's fault. Any more are the far side's. */
const BELIEVED = 3;
/** The most dead letters between two successes, counting those at the end of a lane. */
const MAX_WITHOUT_SUCCESS = 8;

/**
 * Counts the dead letters that a sink has made since its far side last took a message, and so bounds what a broken far
 * side can cost. The count covers all lanes, and outlives a restart.
 */
export class RefusalRun {
  constructor(private readonly reporter: Pick<IntegrationReporter, "refusals" | "countRefusals" | "set">) {}

  /** True if a refusal may make a dead letter at once, which is then counted. */
  believe(problem: string | undefined): boolean {
    if (this.reporter.refusals >= BELIEVED) return false;
    this.reporter.countRefusals(this.reporter.refusals + 1);
    if (this.reporter.refusals === BELIEVED) this.reporter.set("refusals", refusalProblem(problem));
    return true;
  }

  /** True if so many messages at the end of a lane may still be given up. */
  hasRoomFor(count: number): boolean {
    return this.reporter.refusals + count <= MAX_WITHOUT_SUCCESS;
  }

  /** Counts messages that were given up at the end of a lane. No lane waits then, so a run shows as `problem`. */
  add(count: number, problem: string): void {
    this.reporter.countRefusals(this.reporter.refusals + count);
    if (this.reporter.refusals >= BELIEVED) this.reporter.set("refusals", problem);
  }

  /** The far side has taken a message. */
  end(): void {
    if (this.reporter.refusals === 0) return;
    this.reporter.countRefusals(0);
    this.withdrawProblem();
  }

  /** Stops showing the run as a problem. A lane that waits shows its own, which is newer. */
  withdrawProblem(): void {
    this.reporter.set("refusals", undefined);
  }
}

/** What `status` says of a run of refusals, after the sink's own words for the last one. */
export function refusalProblem(problem = "The far side refuses messages."): string {
  return `${problem} After ${BELIEVED} refusals in a row, messages wait. ` +
    "Read the reasons with `stowline inbox list --status dead_letter`, and check the far side and the settings. " +
    "If a long run of messages really is bad, raise the setting look_ahead.";
}
