// Asks each host in `cluster.url` what it is. Unlike joining, this creates and changes nothing.
import { messageOf } from "../../base/errors.ts";
import { type Address, formatAddress } from "../../base/text/address.ts";
import { logIn } from "./connection/login.ts";
import type { PostgresSettings } from "./connection/protocol.ts";
import { checkServer } from "./connection/server_checks.ts";
import { MIGRATIONS, pendingIn } from "./schema/migrate.ts";

const ANSWER_TIMEOUT_MS = 10_000;

const SELECT_SERVER = `SELECT split_part(current_setting('server_version'), ' ', 1) AS version,
  CASE WHEN pg_is_in_recovery() OR current_setting('transaction_read_only')::boolean THEN 'standby' ELSE 'primary' END
    AS role,
  current_setting('fsync') AS fsync, current_setting('synchronous_commit') AS synchronous_commit,
  current_setting('synchronous_standby_names') AS synchronous_standby_names,
  (SELECT count(*)::int FROM pg_stat_replication) AS connected_standbys`;

/** One host, as `cluster status` shows it. */
export interface SurveyedServer {
  readonly address: string;
  readonly role: "primary" | "standby" | "unreachable";
  /** Why a hub cannot use it. A standby's role is no reason. */
  readonly error: string | null;
  readonly version?: string;
  readonly tls?: boolean;
  readonly fsync?: string;
  readonly synchronous_commit?: string;
  readonly synchronous_standby_names?: string;
  readonly connected_standbys?: number;
  /** Of a primary that a hub can use. */
  readonly pending_migrations?: readonly string[];
}

/** What the hosts have answered. */
export interface ServerSurvey {
  readonly servers: readonly SurveyedServer[];
  /** Undefined if there is none that a hub can use. */
  readonly primary: SurveyedServer | undefined;
  readonly pendingMigrations: readonly string[];
  /** True if no hub or command has made the tables yet. */
  readonly isNew: boolean;
}

/** It never fails: what is wrong with a host is in its `error`. */
export async function surveyServers(settings: PostgresSettings): Promise<ServerSurvey> {
  const servers = await Promise.all(settings.url.hosts.map((address) => surveyOne(address, settings)));
  const primary = servers.find(({ role, error }) => role === "primary" && !error);
  const pendingMigrations = primary?.pending_migrations ?? [];
  return { servers, primary, pendingMigrations, isNew: pendingMigrations.length === MIGRATIONS.length };
}

/** Why a survey has no primary. */
export function whyNoPrimary({ servers }: ServerSurvey): string {
  const reasons = servers.map(({ address, error }) =>
    error ?? `PostgreSQL at ${address} is a standby. Promote it, or add its primary to cluster.url.`
  );
  return `No host in cluster.url is a primary that a hub can use. ${reasons.join(" ")}`;
}

async function surveyOne(address: Address, settings: PostgresSettings): Promise<SurveyedServer> {
  let server: SurveyedServer = { address: formatAddress(address), role: "unreachable", error: null };
  using cleanUp = new DisposableStack();
  try {
    const { client, socket, close } = await logIn(address, settings, "stowline survey");
    cleanUp.defer(close);
    cleanUp.adopt(setTimeout(close, ANSWER_TIMEOUT_MS), clearTimeout);
    server = { ...server, tls: "encrypted" in socket, ...(await client.query(SELECT_SERVER)).rows[0] };
    if (server.role === "standby") return server;
    await checkServer(client, `PostgreSQL at ${server.address}`, settings);
    return { ...server, pending_migrations: (await pendingIn(client, settings.schema)).map(({ name }) => name) };
  } catch (error) {
    return { ...server, error: messageOf(error) };
  }
}
