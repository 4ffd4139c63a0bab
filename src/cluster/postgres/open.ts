import { randomBytes } from "../../base/bytes/bytes.ts";
import type { Log } from "../../base/log.ts";
import { type Clock, every } from "../../base/time/clock.ts";
import { DamageLog } from "../../store/damage_log.ts";
import { Database } from "../../store/database.ts";
import type { Store } from "../../store/open.ts";
import type { StorePaths } from "../../store/paths.ts";
import { Spool } from "../../store/spool.ts";
import { followKeyring, openClusterKeyring } from "./cluster_keyring.ts";
import { CommitCount } from "./commit_count.ts";
import { Pipeline } from "./connection/pipeline.ts";
import type { PostgresSettings } from "./connection/protocol.ts";
import { ServerLink } from "./connection/server_link.ts";
import { DatabaseClock } from "./database_clock.ts";
import { postgresSql, toPostgres } from "./dialect.ts";
import { JobLocks } from "./job_locks.ts";
import { PostgresMembership } from "./membership.ts";
import { hubsLackingKey, showMissingKey } from "./missing_key.ts";
import { outliveOutages } from "./outage_guard.ts";
import { PostgresSpace } from "./postgres_space.ts";
import { PostgresWatcher } from "./postgres_watcher.ts";
import { PostgresReadSession } from "./read_session.ts";
import { SpoolTable } from "./spool_table.ts";
import { scheduleVacuums } from "./vacuum_schedule.ts";
import { PostgresWriteSession } from "./write_session.ts";

const READ_CLOCK_EVERY_MS = 5000;

const selectColumns = postgresSql(
  `SELECT relname::text AS name, string_agg(quote_ident(attname), ',' ORDER BY attnum) AS columns
   FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
   WHERE relnamespace = current_schema()::regnamespace AND relkind = 'r' AND attnum > 0 AND NOT attisdropped
   GROUP BY relname`,
  [],
  { name: "text", columns: "text" },
);

/** Which database to open, and as whom. */
export interface PostgresStoreOptions {
  readonly settings: PostgresSettings;
  /** The file with the key that the hubs share. */
  readonly keyFile: string;
  readonly hub: string;
  /** False for a command. */
  readonly isNode: boolean;
  readonly maxBytes: number;
  /** This hub's own folder, which holds nothing but locks. */
  readonly paths: StorePaths;
  readonly clock: Clock;
  readonly log: Log;
  /** Ends the wait for a database that is away. */
  readonly stop?: AbortSignal;
}

/** A store that several hubs share. */
export interface PostgresStore extends Store {
  readonly link: ServerLink;
}

/** Opens the cluster's store, or creates it. */
export async function openPostgresStore(options: PostgresStoreOptions): Promise<PostgresStore> {
  const { settings, hub, isNode, paths, clock, log } = options;
  await using undo = new AsyncDisposableStack();
  if (isNode) undo.defer(outliveOutages(log));
  const member = parseInt(randomBytes(6).toHex(), 16);
  const link = await ServerLink.open({ ...settings, member, hub: isNode ? hub : null }, log, options.stop);
  undo.defer(() => link.close());

  const tables = new Map<string, string[]>();
  const translate = (text: string): string => toPostgres(text, tables);
  const reading = new PostgresReadSession(new Pipeline(link, "reading", translate));
  for (const { name, columns } of reading.all(selectColumns)) tables.set(name, columns.split(","));
  const steady = new DatabaseClock(reading, clock);
  undo.defer(watchForJumps(steady));
  const commits = new CommitCount(link, clock, log);
  const writes = new Pipeline(link, "writing", translate);
  const writing = new PostgresWriteSession(writes, link, commits, steady);
  const watcher = new PostgresWatcher(link, reading, clock, log);
  const space = new PostgresSpace(link, reading, writing, options.maxBytes, clock, log);
  const damage = new DamageLog(paths, clock, log);
  const membership = new PostgresMembership(link, hub);
  const db = new Database({ reading, writing, watcher, steady, space, damage, membership }, clock, log);
  undo.defer(() => db.close());
  db.writer.beforeCommit.add((tx) => watcher.notify(tx, writing, steady.now()));
  // A job goes by the caches, and the notification of another hub's last commit may not have come yet.
  writing.turnTaken.add((topics) => {
    watcher.takeTopics(topics);
    watcher.check();
  });
  writing.committed.add((topics) => watcher.takeTopics(topics));
  undo.defer(scheduleVacuums(db, writes, (reason) => link.tell({ kind: "vacuum", reason })));

  const { keys, keySource } = await openClusterKeyring(db, options.keyFile);
  const locks = new JobLocks(link, reading);
  const lacksKey = followKeyring(db, keys, options.keyFile, (lacks) => showMissingKey(locks, hub, lacks && isNode));
  const medium = new SpoolTable(reading, clock);
  medium.onDiskFull = () => space.giveUpReserve();
  const opened = undo.move();
  const close = (): Promise<void> => opened.disposeAsync().finally(() => keys.destroy());
  return {
    db,
    keys,
    keySource,
    spool: new Spool(db, keys.cipher, medium),
    paths,
    link,
    lacksKey,
    hubsLackingKey: () => hubsLackingKey(reading, membership),
    close,
  };
}

/** An idle hub has to undo a jump of the server's calendar too, before a new process believes it. */
function watchForJumps(steady: DatabaseClock): () => void {
  return every(steady.clock, READ_CLOCK_EVERY_MS, () => {
    try {
      steady.read();
    } catch {
      // The database is away, and the first transaction after that reads the time.
    }
  });
}
