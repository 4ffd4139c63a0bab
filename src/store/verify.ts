// What `check` asks of SQLite itself and of the spool's files.
import { createHash } from "node:crypto";
import { sameBytes } from "../base/bytes/bytes.ts";
import { hasCode, messageOf } from "../base/errors.ts";
import type { Cipher } from "../crypto/cipher.ts";
import { Connection } from "./connection.ts";
import type { StorePaths } from "./paths.ts";
import { finishedFiles } from "./snapshot.ts";
import { spoolIdentity } from "./spool.ts";
import { readSpoolFile } from "./spool_file.ts";
import { SpoolFolder } from "./spool_folder.ts";
import type { SpoolMedium } from "./spool_medium.ts";
import { madeStatement, type Reader, sql } from "./sql.ts";

const FILE_KEY_BYTES = 32;

const selectIntegrity = sql("PRAGMA integrity_check", [], { integrity_check: "text" });
const selectOrphans = sql(
  'SELECT CAST("table" AS TEXT) AS child, CAST(parent AS TEXT) AS parent, count(*) AS count ' +
    "FROM pragma_foreign_key_check GROUP BY 1, 2",
  [],
  { child: "text?", parent: "text?", count: "int" },
);
const selectRowless = sql(
  `SELECT spool FROM (SELECT spool FROM outbox WHERE spool IS NOT NULL
     UNION ALL SELECT spool FROM inbox WHERE spool IS NOT NULL)
   WHERE spool NOT IN (SELECT name FROM spool_files)`,
  [],
  { spool: "text?" },
);
const selectFile = sql("SELECT size FROM spool_files WHERE name = ?", ["text"], { size: "int" });
const selectOwners = sql(
  `SELECT 'outbox message ' || message_id AS owner FROM outbox WHERE spool = ?1
   UNION ALL SELECT 'inbox message ' || message_id FROM inbox WHERE spool = ?1`,
  ["text"],
  { owner: "text" },
);

/** The sentence of the first of these queries that gives a row. */
export function firstFinding(reader: Reader, queries: readonly string[]): string | undefined {
  for (const query of queries) {
    const row = reader.get(madeStatement(query));
    if (row) return String(Object.values(row)[0]);
  }
  return undefined;
}

/** What SQLite finds wrong with the pages, and between the tables and their indexes. */
export function integrityFlaws(reader: Reader): string[] {
  return reader.all(selectIntegrity).map((row) => row.integrity_check).filter((line) => line !== "ok");
}

/** One sentence for each table with rows that refer to a row which is gone. */
export function orphanFlaws(reader: Reader): string[] {
  return reader.all(selectOrphans).map(({ child, parent, count }) =>
    `Rows of ${child} that refer to nothing in ${parent}: ${count}.`
  );
}

/** Reads every finished file to its end, and compares its hash. */
export function spoolFlaws(reader: Reader, cipher: Cipher, paths: StorePaths): AsyncGenerator<string> {
  return payloadFlaws(reader, cipher, new SpoolFolder(paths.spool), (name) => isStillHeld(paths, name));
}

/** The same for any medium. `isHeld` says whether a file has its row now. */
export async function* payloadFlaws(
  reader: Reader,
  cipher: Cipher,
  medium: SpoolMedium,
  isHeld: (name: string) => boolean,
  files = finishedFiles(reader),
): AsyncGenerator<string> {
  const ownerOf = (name: string): string => reader.get(selectOwners, name)?.owner ?? "no message";
  for (const { spool } of reader.all(selectRowless)) yield `${ownerOf(spool!)}: spool file ${spool} has lost its row.`;
  for (const { name, size, sealed } of files) {
    try {
      const plain = cipher.open(sealed, spoolIdentity(name));
      const key = plain.subarray(0, FILE_KEY_BYTES);
      const expected = plain.subarray(FILE_KEY_BYTES);
      const hash = createHash("sha256");
      for await (const block of readSpoolFile(medium, name, key, size)) hash.update(block);
      if (!sameBytes(hash.digest(), expected)) yield `${ownerOf(name)}: spool file ${name} does not match its hash.`;
    } catch (error) {
      if (!hasCode(error, "not_found") || isHeld(name)) yield `${ownerOf(name)}: ${messageOf(error)}`;
    }
  }
}

// Beside a running node, the message may have left since the check began.
function isStillHeld(paths: StorePaths, name: string): boolean {
  using now = new Connection(paths.database, true);
  return now.get(selectFile, name) !== undefined;
}
