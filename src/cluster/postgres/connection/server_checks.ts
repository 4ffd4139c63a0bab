import type pg from "pg";
import { StowlineError } from "../../../base/errors.ts";
import type { PostgresSettings } from "./protocol.ts";

const OLDEST_VERSION = 14;

const SELECT_FACTS = `SELECT pg_is_in_recovery() OR current_setting('transaction_read_only')::boolean AS is_standby,
  current_setting('server_version_num')::integer / 10000 AS version, current_setting('server_encoding') AS encoding,
  current_setting('fsync') AS fsync, current_setting('synchronous_commit') AS synchronous_commit,
  current_setting('synchronous_standby_names') AS standbys,
  nullif(current_setting('stowline.tables', true), '') <> to_regclass('members')::oid::text AS has_other_tables`;

/** Gives a row while every commit would wait for a standby. */
export const LACKS_STANDBY = `SELECT 1 AS found WHERE current_setting('synchronous_standby_names') <> ''
  AND current_setting('synchronous_commit') NOT IN ('off', 'local') AND NOT EXISTS (SELECT FROM pg_stat_replication)`;

/** Gives a row while a commit does wait for one. It holds up every hub, since it still has the turn. */
export const WAITS_FOR_STANDBY = `${LACKS_STANDBY} AND EXISTS (
  SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND application_name LIKE 'stowline %')`;

/** Why a primary that `LACKS_STANDBY` is of no use. */
export function noStandbyError(label: string): StowlineError {
  return new StowlineError("unavailable", `${label} cannot commit, since no synchronous standby is connected to it.`);
}

interface ServerFacts {
  readonly is_standby: boolean;
  readonly version: number;
  readonly encoding: string;
  readonly fsync: string;
  readonly synchronous_commit: string;
  readonly standbys: string;
  readonly has_other_tables: boolean | null;
}

/** Throws unless this server is a primary on which every promise can hold. */
export async function checkServer(
  client: pg.Client,
  label: string,
  { durability }: PostgresSettings,
): Promise<ServerFacts> {
  const facts = (await client.query<ServerFacts>(SELECT_FACTS)).rows[0]!;
  if (facts.is_standby) throw new StowlineError("unavailable", `${label} is a standby.`);
  if (facts.has_other_tables) throw new StowlineError("unavailable", `${label} has been restored from a dump.`);
  const refusal = whyUnfit(facts) ?? (durability === "full" ? whyNotDurable(facts) : undefined);
  if (refusal) throw new StowlineError("invalid_config", `${label} ${refusal}`);
  return facts;
}

function whyUnfit({ version, encoding }: ServerFacts): string | undefined {
  if (version < OLDEST_VERSION) return `is version ${version}. Use version ${OLDEST_VERSION} or later.`;
  return encoding === "UTF8" ? undefined : `keeps this database in ${encoding}. Create one with ENCODING 'UTF8'.`;
}

function whyNotDurable({ fsync, synchronous_commit, standbys }: ServerFacts): string | undefined {
  const risk = (setting: string, event: string): string =>
    `has ${setting}, so ${event} can lose accepted messages. Set it to on, or set storage.durability = "relaxed".`;
  if (fsync === "off") return risk("fsync = off", "a power cut");
  if (synchronous_commit === "off") return risk("synchronous_commit = off", "a crash");
  if (synchronous_commit === "local" && standbys) return risk("synchronous_commit = local", "a promotion");
  return undefined;
}
