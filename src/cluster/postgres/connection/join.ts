// Opens one process's three connections to a primary: one that reads, one that writes, and one that listens.
import type pg from "pg";
import { type Address, formatAddress } from "../../../base/text/address.ts";
import { migrate } from "../schema/migrate.ts";
import { logIn, type PostgresLogin } from "./login.ts";
import { requireOwnSession } from "./pooler_check.ts";
import type { MemberSettings } from "./protocol.ts";
import { checkServer, LACKS_STANDBY, noStandbyError } from "./server_checks.ts";
import { within } from "./within.ts";

// A queue's statistics are always out of date. So the planner is held to indexes, in the order that a statement names.
const PLANNER = `SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_hashjoin = off;
  SET enable_mergejoin = off; SET enable_sort = off; SET join_collapse_limit = 1; SET jit = off;
  SET max_parallel_workers_per_gather = 0; SET plan_cache_mode = force_generic_plan`;
// The server ends the transaction of a frozen process, and then its session, which frees its locks.
const TIMEOUTS = `SET statement_timeout = '25s'; SET lock_timeout = '7s';
  SET idle_in_transaction_session_timeout = '6s'`;
const HUB_TIMEOUT = "SET idle_session_timeout = '12s'";
// A dump that is restored under a running hub breaks no connection. Its tables are new ones, with other numbers.
const NOTE_TABLES = "SELECT set_config('stowline.tables', 'members'::regclass::oid::text, false)";
// A primary that has been replaced waits for ever for its standby.
const COMMIT_TIMEOUT_MS = 10_000;

/** The connections of a process that has joined. */
export interface Joined {
  readonly label: string;
  readonly reading: PostgresLogin;
  readonly writing: PostgresLogin;
  /** While it is open, the process counts as running. */
  readonly listening: PostgresLogin;
  readonly writerPid: number;
  readonly commits: number;
}

/** Hands each connection to `opened` as it goes, so that the caller can close them all. */
export async function join(
  address: Address,
  settings: MemberSettings,
  isFirst: boolean,
  opened: (login: PostgresLogin) => void,
): Promise<Joined> {
  const { schema, member, hub } = settings;
  const label = `PostgreSQL at ${formatAddress(address)}`;
  const name = `stowline ${member}`;
  const open = async (isFirstLogin = false): Promise<PostgresLogin> => {
    const login = await logIn(address, settings, name);
    opened(login);
    if (isFirstLogin) await requireOwnSession(login.client, label, () => logIn(address, settings, name));
    await login.client.query(`SET search_path = "${schema}"; SET client_min_messages = warning;
      SET default_transaction_isolation = 'read committed'; SET idle_session_timeout = 0`);
    return login;
  };

  const listening = await open(true);
  const { client } = listening;
  await checkServer(client, label, settings);
  // A commit of its own shows that the primary can commit, and makes all earlier ones as durable as a new one.
  const mustCommit = hub !== null || !isFirst;
  if (mustCommit && (await client.query(LACKS_STANDBY)).rowCount) throw noStandbyError(label);
  if (isFirst) await migrate(client, settings);
  else await client.query("SELECT end_sessions($1)", [name]);
  const [reading, writing] = await Promise.all([open(), open()]);
  await client.query(
    `${TIMEOUTS}; ${NOTE_TABLES}; SELECT pg_advisory_lock(${member}); LISTEN "${schema}"; LISTEN "${schema}_${member}"`,
  );
  const noCommit = `${label} does not finish a commit. It may be waiting for a synchronous standby.`;
  const commits = mustCommit ? await within(COMMIT_TIMEOUT_MS, rejoin(client, settings), noCommit) : 0;

  await reading.client.query(`${PLANNER}; ${TIMEOUTS}`);
  await writing.client.query(`${PLANNER}; ${TIMEOUTS}; ${NOTE_TABLES}`);
  if (hub !== null) await Promise.all([client.query(HUB_TIMEOUT), reading.client.query(HUB_TIMEOUT)]);
  const writerPid = (await writing.client.query("SELECT pg_backend_pid() AS pid")).rows[0].pid;
  return { label, reading, writing, listening, writerPid, commits };
}

/** Returns how many commits of this process the database has. */
async function rejoin(client: pg.Client, { member, hub }: MemberSettings): Promise<number> {
  await client.query("SELECT evict_stalled()");
  return Number((await client.query("SELECT rejoin($1, $2) AS commits", [member, hub])).rows[0].commits);
}
