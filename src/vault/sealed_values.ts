// Everything in a store that is sealed under the master key. A rotation and `check` both go by this one list.
import { NO_BYTES } from "../base/bytes/bytes.ts";
import { hasCode } from "../base/errors.ts";
import type { Keys } from "../crypto/keys.ts";
import { kvIdentity } from "../kv/kv_table.ts";
import { copyReasonIdentity } from "../messages/inbox/copies/queues.ts";
import { detailSeals, indexSeals, type KeptSeal, rowSeals } from "../messages/history/sealed_values.ts";
import { outcomeIdentity } from "../messages/outcomes/outcome_records.ts";
import { contentIdentity, reasonIdentity } from "../messages/table/row_seals.ts";
import { reportIdentity } from "../sites/site_reports.ts";
import { spoolIdentity } from "../store/spool.ts";
import { type Reader, sql, type Statement, type Transaction } from "../store/sql.ts";
import { writeCredential } from "./sqlite_credentials.ts";
import { decryptCredential, encryptCredential } from "./vault.ts";

export interface SealedValue {
  /** Its table and its row, for reports. */
  readonly place: string;
  open(keys: Keys): Uint8Array;
  seal(tx: Transaction, keys: Keys, plain: Uint8Array): void;
  /** Removes a value that does not open, if the store can do without it. */
  discard?(tx: Transaction): void;
}

export interface SealedColumn {
  readonly table: string;
  readonly column: string;
  readonly count: Statement<readonly [], { readonly count: "int" }>;
  /** Holds one value at a time, and no read open between two, so that each may be written back. */
  values(reader: Reader): Iterable<SealedValue>;
}

abstract class Column implements SealedColumn {
  readonly count;

  constructor(readonly table: string, readonly column: string) {
    this.count = sql(`SELECT count(*) AS count FROM ${table} WHERE ${column} IS NOT NULL`, [], { count: "int" });
  }

  abstract values(reader: Reader): Iterable<SealedValue>;
}

class MessageColumn extends Column {
  readonly selectNext;
  readonly update;

  constructor(table: string, column: string, private readonly identityOf: typeof contentIdentity) {
    super(table, column);
    const key = table === "outbox" ? "sequence" : "position";
    // A row that has lost its lane is met too, and does not open.
    this.selectNext = sql(
      `SELECT ${key} AS id, coalesce(peer, '?') AS peer, coalesce(channel, '?') AS channel, message_id, span,
         members, ${column} AS sealed
       FROM ${table} m LEFT JOIN ${table}_lanes l ON l.id = lane
       WHERE ${key} > ? AND ${column} IS NOT NULL ORDER BY ${key} LIMIT 1`,
      ["int"],
      { id: "int", peer: "text", channel: "text", message_id: "text", span: "int", members: "blob?", sealed: "blob?" },
    );
    this.update = sql(`UPDATE ${table} SET ${column} = ? WHERE ${key} = ?`, ["blob?", "int"]);
  }

  *values(reader: Reader): Iterable<SealedValue> {
    for (let row = reader.get(this.selectNext, 0); row; row = reader.get(this.selectNext, row.id)) {
      const { id, sealed } = row;
      const valueOf = this.column === "sealed_reason" ? dispensable : underRowCipher;
      yield valueOf(this.identityOf(this.table, row), sealed!, (tx, sealed) => tx.run(this.update, sealed, id));
    }
  }
}

const selectNextCopy = sql(
  `SELECT queue, position, coalesce(peer, '?') AS peer, coalesce(channel, '?') AS channel,
     coalesce(consumer, '?') AS consumer, sealed_reason
   FROM inbox_copies LEFT JOIN inbox_queues q ON q.id = queue LEFT JOIN inbox_lanes l ON l.id = lane
   WHERE (queue, position) > (?, ?) AND sealed_reason IS NOT NULL ORDER BY queue, position LIMIT 1`,
  ["int", "int"],
  { queue: "int", position: "int", peer: "text", channel: "text", consumer: "text", sealed_reason: "blob?" },
);
const updateCopy = sql("UPDATE inbox_copies SET sealed_reason = ? WHERE queue = ? AND position = ?", [
  "blob?",
  "int",
  "int",
]);

class CopyColumn extends Column {
  *values(reader: Reader): Iterable<SealedValue> {
    for (let row = reader.get(selectNextCopy, 0, 0); row; row = reader.get(selectNextCopy, row.queue, row.position)) {
      const { queue, position, sealed_reason } = row;
      yield dispensable(
        copyReasonIdentity(row),
        sealed_reason!,
        (tx, sealed) => tx.run(updateCopy, sealed, queue, position),
      );
    }
  }
}

const selectNextKv = sql(
  "SELECT * FROM kv WHERE (namespace, key) > (?, ?) ORDER BY namespace, key LIMIT 1",
  ["text", "blob"],
  { namespace: "text", key: "blob", sealed: "blob" },
);
const updateKv = sql("UPDATE kv SET sealed = ? WHERE namespace = ? AND key = ?", ["blob", "text", "blob"]);

class KvColumn extends Column {
  *values(reader: Reader): Iterable<SealedValue> {
    for (
      let row = reader.get(selectNextKv, "", NO_BYTES);
      row;
      row = reader.get(selectNextKv, row.namespace, row.key)
    ) {
      const { namespace, key, sealed } = row;
      yield underRowCipher(
        kvIdentity(namespace, key),
        sealed,
        (tx, sealed) => tx.run(updateKv, sealed, namespace, key),
      );
    }
  }
}

const selectNextFile = sql("SELECT name, sealed FROM spool_files WHERE name > ? ORDER BY name LIMIT 1", ["text"], {
  name: "text",
  sealed: "blob",
});
const updateFile = sql("UPDATE spool_files SET sealed = ? WHERE name = ?", ["blob", "text"]);

class SpoolColumn extends Column {
  *values(reader: Reader): Iterable<SealedValue> {
    for (let row = reader.get(selectNextFile, ""); row; row = reader.get(selectNextFile, row.name)) {
      const { name, sealed } = row;
      yield underRowCipher(spoolIdentity(name), sealed, (tx, sealed) => tx.run(updateFile, sealed, name));
    }
  }
}

const selectNextReport = sql(
  "SELECT peer, sealed FROM site_reports WHERE peer > ? AND sealed IS NOT NULL ORDER BY peer LIMIT 1",
  ["text"],
  { peer: "text", sealed: "blob?" },
);
const updateReport = sql("UPDATE site_reports SET sealed = ? WHERE peer = ?", ["blob", "text"]);
const deleteReport = sql("DELETE FROM site_reports WHERE peer = ?", ["text"]);

class ReportColumn extends Column {
  *values(reader: Reader): Iterable<SealedValue> {
    for (let row = reader.get(selectNextReport, ""); row; row = reader.get(selectNextReport, row.peer)) {
      const { peer, sealed } = row;
      const value = underRowCipher(reportIdentity(peer), sealed!, (tx, sealed) => tx.run(updateReport, sealed, peer));
      yield { ...value, discard: (tx) => tx.run(deleteReport, peer) };
    }
  }
}

const selectNextOutcome = sql(
  `SELECT sequence, message_id, sealed_reason AS sealed FROM outcomes
   WHERE sequence > ? AND sealed_reason IS NOT NULL ORDER BY sequence LIMIT 1`,
  ["int"],
  { sequence: "int", message_id: "text", sealed: "blob?" },
);
const updateOutcome = sql("UPDATE outcomes SET sealed_reason = ? WHERE sequence = ?", ["blob?", "int"]);

class OutcomeColumn extends Column {
  *values(reader: Reader): Iterable<SealedValue> {
    for (let row = reader.get(selectNextOutcome, 0); row; row = reader.get(selectNextOutcome, row.sequence)) {
      const { sequence, message_id: id, sealed } = row;
      yield dispensable(outcomeIdentity(id), sealed!, (tx, sealed) => tx.run(updateOutcome, sealed, sequence));
    }
  }
}

const selectNextCredential = sql("SELECT * FROM credentials WHERE provider > ? ORDER BY provider LIMIT 1", ["text"], {
  provider: "text",
  key_version: "int",
  salt: "blob",
  iv: "blob",
  data: "blob",
});

class CredentialColumn extends Column {
  *values(reader: Reader): Iterable<SealedValue> {
    for (let row = reader.get(selectNextCredential, ""); row; row = reader.get(selectNextCredential, row.provider)) {
      const credential = row;
      yield {
        place: `credentials/${credential.provider}`,
        open: (keys) => decryptCredential(keys, credential),
        seal: (tx, keys, plain) => writeCredential(tx, encryptCredential(keys, credential.provider, plain)),
      };
    }
  }
}

class HistoryColumn extends Column {
  constructor(table: string, column: string, private readonly sealsIn: (reader: Reader) => Iterable<KeptSeal>) {
    super(table, column);
  }

  *values(reader: Reader): Iterable<SealedValue> {
    for (const { place, identity, sealed, save, discard } of this.sealsIn(reader)) {
      yield { ...underRowCipher(identity, sealed, save), place, discard };
    }
  }
}

/** All but `keyring.sealed_secret`, which opening a store checks and a rotation replaces. */
export const SEALED_COLUMNS: readonly SealedColumn[] = [
  new MessageColumn("outbox", "sealed", contentIdentity),
  new MessageColumn("outbox", "sealed_reason", reasonIdentity),
  new MessageColumn("inbox", "sealed", contentIdentity),
  new MessageColumn("inbox", "sealed_reason", reasonIdentity),
  new CopyColumn("inbox_copies", "sealed_reason"),
  new HistoryColumn("history", "sealed", rowSeals),
  new HistoryColumn("history_events", "sealed_detail", detailSeals),
  new HistoryColumn("history_index", "sealed", indexSeals),
  new OutcomeColumn("outcomes", "sealed_reason"),
  new KvColumn("kv", "sealed"),
  new SpoolColumn("spool_files", "sealed"),
  new ReportColumn("site_reports", "sealed"),
  new CredentialColumn("credentials", "data"),
];

export function countSealed(reader: Reader): number {
  return SEALED_COLUMNS.reduce((sum, { count }) => sum + reader.get(count)!.count, 0);
}

/** Each value with what it holds, which is zeroed once the loop moves on, or with undefined if it is damaged. */
export function* openSealed(reader: Reader, keys: Keys): Iterable<[SealedValue, Uint8Array | undefined]> {
  for (const column of SEALED_COLUMNS) {
    for (const value of column.values(reader)) {
      const plain = plainOf(value, keys);
      yield [value, plain];
      plain?.fill(0);
    }
  }
}

/** What a value holds. Undefined if it does not open under these keys. */
export function plainOf(value: SealedValue, keys: Keys): Uint8Array | undefined {
  try {
    return value.open(keys);
  } catch (error) {
    if (hasCode(error, "decryption")) return undefined;
    throw error;
  }
}

/** A value whose column may be empty. */
function dispensable(
  identity: string,
  sealed: Uint8Array,
  save: (tx: Transaction, sealed: Uint8Array | null) => void,
): SealedValue {
  return { ...underRowCipher(identity, sealed, save), discard: (tx) => save(tx, null) };
}

function underRowCipher(
  identity: string,
  sealed: Uint8Array,
  save: (tx: Transaction, sealed: Uint8Array) => void,
): SealedValue {
  return {
    place: identity,
    open: ({ cipher }) => cipher.open(sealed, identity),
    seal: (tx, { cipher }, plain) => save(tx, cipher.seal(plain, identity)),
  };
}
