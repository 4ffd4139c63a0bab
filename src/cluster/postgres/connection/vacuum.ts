import type { Address } from "../../../base/text/address.ts";
import { logIn } from "./login.ts";
import type { MemberSettings } from "./protocol.ts";

const SELECT_DUE = `SELECT format('%I.%I', schemaname, relname) AS name FROM pg_stat_user_tables
  WHERE schemaname = $1 AND n_dead_tup > 1000 + n_live_tup / 10`;

/**
 * Makes the room of deleted rows free for new ones. Autovacuum comes once a minute at best, and by then a busy queue has
 * grown to many times what it holds. It never fails: autovacuum does what this could not.
 */
export async function vacuumQueues(address: Address, settings: MemberSettings): Promise<void> {
  const login = await logIn(address, settings, `stowline ${settings.member}`).catch(() => undefined);
  try {
    const due = await login?.client.query(SELECT_DUE, [settings.schema]);
    // Truncating would lock the table, and hold up every hub.
    for (const { name } of due?.rows ?? []) await login!.client.query(`VACUUM (SKIP_LOCKED, TRUNCATE false) ${name}`);
  } catch {
    // The connection has gone, which the others will show.
  } finally {
    login?.close();
  }
}
