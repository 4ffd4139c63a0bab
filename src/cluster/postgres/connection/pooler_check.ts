import type pg from "pg";
import { StowlineError } from "../../../base/errors.ts";
import type { PostgresLogin } from "./login.ts";
import { within } from "./within.ts";

const ROUNDS = 3;
const TIMEOUT_MS = 10_000;

/**
 * Throws if a pooler lends its sessions for less than a whole connection, since locks, LISTEN and settings all belong to
 * a session. Such a pooler gives two connections the same session, or one connection several. This changes nothing in them.
 */
export async function requireOwnSession(
  client: pg.Client,
  label: string,
  logInAgain: () => Promise<PostgresLogin>,
): Promise<void> {
  const sessionOf = async (asker: pg.Client): Promise<number> => {
    const problem = `${label} has no free session. If it is a pooler, allow 5 connections for each hub and command.`;
    return (await within(TIMEOUT_MS, asker.query("SELECT pg_backend_pid() AS pid"), problem)).rows[0].pid;
  };
  const own = await sessionOf(client);
  // Only the server itself names the session in its greeting.
  if (own === (client as pg.Client & { processID: number }).processID) return;
  const other = await logInAgain();
  try {
    for (let round = 0; round < ROUNDS; round++) {
      if (await sessionOf(client) === own && await sessionOf(other.client) !== own) continue;
      const advice =
        "Set pool_mode = session for this database in PgBouncer, or name the server itself in cluster.url.";
      throw new StowlineError("invalid_config", `${label} is a pooler in transaction or statement mode. ${advice}`);
    }
  } finally {
    other.close();
  }
}
