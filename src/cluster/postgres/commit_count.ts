import { StowlineError } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import { type Clock, every } from "../../base/time/clock.ts";
import type { Pipeline } from "./connection/pipeline.ts";
import type { ServerLink } from "./connection/server_link.ts";
import { postgresSql } from "./dialect.ts";

// How long after a commit its caller is kept waiting: while the database is known to be away, and while it may be there.
const MAX_DOUBT_MS = { away: 5000, reconnecting: 15_000 };
const LOOK_EVERY_MS = 100;
const WENT_BACK = "the database has gone back to an earlier time; `stowline gap list` shows the messages that it lacks";

const recordCommit = postgresSql(
  `INSERT INTO members (id, hub, commits) VALUES (?, ?, ?)
   ON CONFLICT (id) DO UPDATE SET commits = excluded.commits, seen_at = excluded.seen_at`,
  ["int", "text?", "int"],
);

/**
 * Each commit also stores how many this process has made, which tells afterwards whether it happened. A transaction's
 * id could not: after a crash or a promotion, the server may give the same id to another.
 */
export class CommitCount {
  #confirmed = 0;
  #sentMs = 0;
  #settleDoubt: ((hasCommitted: boolean) => void) | undefined;

  constructor(private readonly link: ServerLink, private readonly clock: Clock, log: Log) {
    link.connected.add(({ commits }) => {
      const lost = this.#confirmed - commits;
      this.#confirmed = commits;
      this.#settleDoubt?.(lost < 0);
      if (lost > 0) log.error(WENT_BACK, { lost_commits: lost });
    });
  }

  /** Adds the count to the transaction that is about to commit. */
  record(pipeline: Pipeline): void {
    const { member, hub } = this.link.settings;
    pipeline.add(recordCommit, [member, hub, this.#confirmed + 1]);
    this.#sentMs = this.clock.monotonicMs();
  }

  confirm(): void {
    this.#confirmed++;
  }

  /** See `CommitInDoubt`. */
  outcome(): Promise<void> {
    const { promise, resolve, reject } = Promise.withResolvers<void>();
    const fail = (problem: string): void => reject(new StowlineError("unavailable", problem));
    const cancel = every(this.clock, LOOK_EVERY_MS, () => {
      if (this.clock.monotonicMs() - this.#sentMs < MAX_DOUBT_MS[this.link.isKnownAway ? "away" : "reconnecting"]) {
        return;
      }
      cancel();
      fail(
        "The cluster's database went away during a commit, so the change may or may not be stored. " +
          "Try again; an idempotency key keeps a message from being stored twice.",
      );
    });
    this.#settleDoubt = (hasCommitted) => {
      cancel();
      this.#settleDoubt = undefined;
      if (hasCommitted) resolve();
      else fail("The cluster's database went away before the commit, and nothing was stored. Try again.");
    };
    return promise;
  }
}
