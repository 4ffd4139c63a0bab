import type { Address } from "../../../base/text/address.ts";
import { logIn } from "./login.ts";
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
const IS_SHORT_QUEUE = "relname IN ('outbox', 'inbox', 'inbox_ranges') AND pg_total_relation_size(relid) < 2e8";
const SELECT_DUE: Record<VacuumReason, string> = {
  flood: `${TABLES} AND (${IS_SHORT_QUEUE} OR ${IS_BLOATED} OR ${IS_MISJUDGED})`,
  busy: `${TABLES} AND (${IS_BLOATED} OR ${IS_MISJUDGED})`,
  quiet: `${TABLES} AND pg_table_size(relid) > 1e6`,
};
const TIMEOUT_MS = 600_000;

/**
 * Makes the room of deleted rows free for new ones. Autovacuum comes once a minute at best, and by then a busy queue has
 * grown to many times what it holds. Only when all is `quiet` does it give room back to the disk, which locks a table for
 * a moment. It never fails: autovacuum does what this could not.
 */
export async function vacuumQueues(address: Address, settings: MemberSettings, reason: VacuumReason): Promise<void> {
  const login = await logIn(address, settings, `stowline ${settings.member}`).catch(() => undefined);
  // A server that has gone silent must not hold up all later ones.
  const timer = setTimeout(() => login?.close(), TIMEOUT_MS);
  try {
    const due = await login?.client.query(SELECT_DUE[reason], [settings.schema]);
    for (const { name } of due?.rows ?? []) {
      await login!.client.query(`VACUUM (SKIP_LOCKED, TRUNCATE ${reason === "quiet"}) ${name}`);
    }
  } catch {
    // The connection has gone, which the others will show.
  } finally {
    clearTimeout(timer);
    login?.close();
  }
}
