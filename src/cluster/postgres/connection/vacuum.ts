import type { Address } from "../../../base/text/address.ts";
import { logIn } from "./login.ts";
import type { MemberSettings } from "./protocol.ts";

const TABLES = `SELECT format('%I.%I', schemaname, relname) AS name FROM pg_stat_user_tables
  WHERE schemaname = $1 AND relname <> 'reserve'`;
// Long rows lie in pieces in a second table, and a few of them are worth as much as many short ones.
const SELECT_BLOATED = `${TABLES} AND (n_dead_tup > 1000 + n_live_tup / 10 OR EXISTS (
  SELECT FROM pg_class WHERE oid = relid
    AND pg_stat_get_dead_tuples(reltoastrelid) > 1000 + pg_stat_get_live_tuples(reltoastrelid) / 10))`;
const SELECT_LARGE = `${TABLES} AND pg_table_size(relid) > 1e6`;

/**
 * Makes the room of deleted rows free for new ones. Autovacuum comes once a minute at best, and by then a busy queue has
 * grown to many times what it holds. Only with `shrinks` does it give room back to the disk, which locks a table for
 * a moment. It never fails: autovacuum does what this could not.
 */
export async function vacuumQueues(address: Address, settings: MemberSettings, shrinks: boolean): Promise<void> {
  const login = await logIn(address, settings, `stowline ${settings.member}`).catch(() => undefined);
  try {
    const due = await login?.client.query(shrinks ? SELECT_LARGE : SELECT_BLOATED, [settings.schema]);
    for (const { name } of due?.rows ?? []) {
      await login!.client.query(`VACUUM (SKIP_LOCKED, TRUNCATE ${shrinks}) ${name}`);
    }
  } catch {
    // The connection has gone, which the others will show.
  } finally {
    login?.close();
  }
}
