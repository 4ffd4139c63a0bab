import type { Address } from "../../../base/text/address.ts";
import { logIn, type PostgresLogin } from "./login.ts";
import type { MemberSettings, VacuumReason } from "./protocol.ts";

const TABLES = `SELECT format('%I.%I', schemaname, relname) AS name FROM pg_stat_user_tables
  WHERE schemaname = $1 AND relname <> 'reserve'`;
// Long rows lie in pieces in a second table, and a few of them are worth as much as many short ones.
const IS_BLOATED = `n_dead_tup > 1000 + n_live_tup / 10 OR EXISTS (
  SELECT FROM pg_class WHERE oid = relid
    AND pg_stat_get_dead_tuples(reltoastrelid) > 1000 + pg_stat_get_live_tuples(reltoastrelid) / 10)`;
// The planner reads all of a table that it takes for empty, until a vacuum counts its rows again.
const IS_MISJUDGED = "n_live_tup > 200 AND EXISTS (SELECT FROM pg_class WHERE oid = relid AND reltuples < 10)";
// The counts of dead rows are up to a second old, which is too long in a flood. A backlog's indexes take long to read.
const IS_SHORT_QUEUE = `relname IN ('outbox', 'inbox', 'inbox_ranges') AND pg_total_relation_size(relid) < 2e8
  OR relname = 'outbox_acked' AND pg_total_relation_size(relid) < 2e7`;
const SELECT_DUE: Record<VacuumReason, string> = {
  flood: `${TABLES} AND (${IS_SHORT_QUEUE} OR ${IS_BLOATED} OR ${IS_MISJUDGED})`,
  busy: `${TABLES} AND (${IS_BLOATED} OR ${IS_MISJUDGED})`,
  quiet: `${TABLES} AND pg_table_size(relid) > 1e6`,
};
const TIMEOUT_MS = 600_000;
// Under load the next one comes within this, and a login costs more than the vacuum of a short queue.
const KEEP_LOGIN_MS = 6000;

/**
 * Makes the room of deleted rows free for new ones. Autovacuum comes once a minute at best, and by then a busy queue has
 * grown to many times what it holds. Only when all is `quiet` does it give room back to the disk, which locks a table for
 * a moment. It never fails: autovacuum does what this could not.
 */
export class QueueVacuum {
  /** The one that is under way, and the one that has been asked for meanwhile. */
  readonly #reasons: VacuumReason[] = [];
  #login: PostgresLogin | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(private readonly settings: MemberSettings, private readonly primary: () => Address | undefined) {}

  async start(reason: VacuumReason): Promise<void> {
    const reasons = this.#reasons;
    if (reasons.length > 0) return void (reasons[1] = reasons[1] === "flood" ? "flood" : reason);
    for (reasons.push(reason); reasons.length > 0; reasons.shift()) await this.#run(reasons[0]!);
  }

  /** Gives up the connection. The next vacuum makes a new one. */
  hangUp(): void {
    clearTimeout(this.#timer);
    this.#login?.close();
    this.#login = undefined;
  }

  async #run(reason: VacuumReason): Promise<void> {
    const { settings } = this;
    const address = this.primary();
    if (!address) return;
    try {
      // A server that has gone silent must not hold up all later ones.
      this.#hangUpAfter(TIMEOUT_MS);
      const { client } = this.#login ??= await logIn(address, settings, `stowline ${settings.member}`);
      const { rows } = await client.query({ name: reason, text: SELECT_DUE[reason], values: [settings.schema] });
      for (const { name } of rows) await client.query(`VACUUM (SKIP_LOCKED, TRUNCATE ${reason === "quiet"}) ${name}`);
      this.#hangUpAfter(reason === "quiet" ? 0 : KEEP_LOGIN_MS);
    } catch {
      // The connection has gone, which the others will show.
      this.hangUp();
    }
  }

  #hangUpAfter(delayMs: number): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.hangUp(), delayMs);
  }
}
