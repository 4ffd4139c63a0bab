import type { SoleJobs } from "../../base/sole_jobs.ts";
import type { Reader, RowOf } from "../../store/sql.ts";
import type { ServerLink } from "./connection/server_link.ts";
import { postgresSql } from "./dialect.ts";

const keyOf = (job: string): string => `hashtextextended(current_schema() || '/' || ${job}, 0)`;

const tryLock = postgresSql(`SELECT pg_try_advisory_lock(${keyOf("?")})::int AS taken`, ["text"], { taken: "int" });
const unlock = postgresSql(`SELECT pg_advisory_unlock(${keyOf("?")})`, ["text"]);
const selectHolders = postgresSql(
  `WITH held AS MATERIALIZED (
     SELECT classid::bigint << 32 | objid::bigint AS key, application_name AS session
     FROM pg_locks JOIN pg_stat_activity USING (pid)
     WHERE locktype = 'advisory' AND objsubid = 1 AND granted AND datname = current_database())
   SELECT value AS job, session, hub, coalesce(is_running(id), false)::int AS running
   FROM json_each(?) JOIN held ON key = ${keyOf("value")} LEFT JOIN members ON session = 'stowline ' || id`,
  ["text"],
  { job: "text", session: "text", hub: "text?", running: "int" },
);
const endSessions = postgresSql("SELECT end_sessions(?)", ["text"]);

/** The sessions that have these jobs, and their hubs. */
export function jobHolders(reader: Reader, jobs: readonly string[]): RowOf<typeof selectHolders>[] {
  return jobs.length > 0 ? reader.all(selectHolders, JSON.stringify(jobs)) : [];
}

/** A job is an advisory lock of the connection that reads. So it costs no write, and ends with that connection. */
export class JobLocks implements SoleJobs {
  /** The connection on which each job was taken. */
  readonly #takenOn = new Map<string, object | undefined>();

  constructor(private readonly link: ServerLink, private readonly reader: Reader) {}

  takeFree(jobs: readonly string[]): void {
    if (!this.link.isUp) return;
    const wanted = jobs.filter((job) => !this.has(job));
    const holders = new Map(jobHolders(this.reader, wanted).map((holder) => [holder.job, holder]));
    for (const job of wanted) {
      const holder = holders.get(job);
      if (holder?.running) continue;
      // No timeout ends the session of a hub that froze in the middle of a request.
      if (holder) this.reader.get(endSessions, holder.session);
      if (this.reader.get(tryLock, job)!.taken) this.#takenOn.set(job, this.link.exchanges);
    }
  }

  has(job: string): boolean {
    return this.link.isUp && this.#takenOn.get(job) === this.link.exchanges;
  }

  release(job: string): void {
    try {
      if (this.has(job)) this.reader.get(unlock, job);
    } catch {
      this.link.giveUp("A lock could not be given back.");
    }
    this.#takenOn.delete(job);
  }
}
