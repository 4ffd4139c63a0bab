// Copies a single hub's store row by row. The cluster takes over its keyed hashes, and its key as the former one.
import { MIB } from "../../../base/bytes/bytes.ts";
import { StowlineError } from "../../../base/errors.ts";
import type { Store } from "../../../store/open.ts";
import { madeStatement, type Reader } from "../../../store/sql.ts";
import { changeKeyring, withNewestKey } from "../cluster_keyring.ts";
import { postgresSql } from "../dialect.ts";
import type { Progress } from "../key_rotation.ts";
import { selectMove } from "./move_record.ts";
import type { CopiedRow, SourceSurvey, SourceTables } from "./source_tables.ts";

const COMMIT = { rows: 2000, bytes: 4 * MIB };

/** What people have put into a cluster. The rest is what any hub writes when it first starts. */
const IN_USE = {
  peers: "peers",
  messages: "(SELECT 1 FROM outbox_lanes UNION ALL SELECT 1 FROM inbox_lanes) AS lanes",
  channels: "channels",
  credentials: "credentials",
  users: "users",
  "key-value entries": "kv WHERE substr(namespace, 1, 1) <> '/'",
  integrations: "kv WHERE namespace = '/integrations-v1'",
};
const USE_CHECKS = Object.entries(IN_USE).map(([what, rows]) => ({
  what,
  select: postgresSql(`SELECT 1 AS found FROM ${rows} LIMIT 1`, [], { found: "int" }),
}));
const deleteMove = postgresSql("DELETE FROM move", []);
const insertMove = postgresSql("INSERT INTO move (fingerprint) VALUES (?)", ["text"]);
const updateCopied = postgresSql("UPDATE move SET copied = ?", ["int"]);
const setClock = postgresSql(
  "UPDATE steady_clock SET tick = ?, wall_ms = extract(epoch FROM clock_timestamp()) * 1000",
  ["int"],
);

/** Empties the cluster for this source, unless a move of the very same one was begun. Open the cluster anew after it. */
export async function beginCopy(
  source: SourceTables,
  { db }: Store,
  fingerprint: string,
  keyFile: string,
): Promise<void> {
  const { keys, db: { steady } } = source.store;
  const next = withNewestKey(keyFile, ({ bytes }) => keys.rotated(bytes));
  await db.write((tx) => {
    const move = tx.get(selectMove);
    if (move?.fingerprint === fingerprint) return;
    if (!db.membership!.isAlone(tx)) {
      throw new StowlineError(
        "locked",
        "A hub of this cluster is running. Stop them all first: their agents will wait.",
      );
    }
    if (move?.finished !== 0) requireUnused(tx);
    tx.run(madeStatement(`TRUNCATE ${source.tables.map(({ name }) => name).join(", ")} CASCADE`));
    changeKeyring(tx, keys, next);
    tx.run(setClock, steady.now());
    tx.run(deleteMove);
    tx.run(insertMove, fingerprint);
  }).finally(() => next.destroy());
}

/** Copies the rows and the spool files that the cluster does not have yet. */
export async function copyRest(
  source: SourceTables,
  target: Store,
  { count }: SourceSurvey,
  progress: Progress,
): Promise<void> {
  const { db } = target;
  let { copied } = db.reader.get(selectMove)!;
  for (const rows of inCommits(source.rows().drop(copied))) {
    copied += rows.length;
    await db.write((tx) => {
      for (const [{ insert }, own] of Map.groupBy(rows, ({ table }) => table)) {
        tx.insertAll(insert, own.map(({ values }) => values));
      }
      tx.run(updateCopied, copied);
    });
    progress(copied, count);
  }
  for (const { name } of source.files.slice(source.files.length - (count - copied))) {
    await copyFile(name, source.store, target);
    copied++;
    await db.write((tx) => tx.run(updateCopied, copied));
    progress(copied, count);
  }
  for (const { name, counter } of source.tables.filter(({ counter }) => counter)) {
    const sequence = `pg_get_serial_sequence('${name}', '${counter}')`;
    db.reader.get(madeStatement(`SELECT setval(${sequence}, coalesce(max(${counter}), 0) + 1, false) FROM ${name}`));
  }
}

function requireUnused(reader: Reader): void {
  const found = USE_CHECKS.filter(({ select }) => reader.get(select)).map(({ what }) => what);
  if (found.length === 0) return;
  throw new StowlineError(
    "conflict",
    `The cluster has ${found.join(", ")} of its own, and a move cannot merge two stores. ` +
      "Move into a new cluster: set another cluster.name.",
  );
}

function* inCommits(rows: Iterable<CopiedRow>): Generator<CopiedRow[]> {
  let commit: CopiedRow[] = [];
  let bytes = 0;
  for (const row of rows) {
    commit.push(row);
    bytes += row.bytes;
    if (commit.length < COMMIT.rows && bytes < COMMIT.bytes) continue;
    yield commit;
    commit = [];
    bytes = 0;
  }
  if (commit.length > 0) yield commit;
}

/** The blocks go as they are, since each file has a key of its own in its row. */
async function copyFile(name: string, source: Store, target: Store): Promise<void> {
  const file = target.spool.medium.take(name);
  if (!file) throw new StowlineError("locked", "Another move into this cluster is running. Let it end.");
  try {
    await file.truncate(0);
    for await (const block of source.spool.medium.blocks(name, 0)) await file.append(block.slice());
    await file.sync();
  } finally {
    file.close();
  }
}
