// What a node remembers of the bundles that it exchanges with one peer. Losing any of it costs a round trip, never a
// message: the sender exports whatever has no receipt again.
import type { KeyedHash } from "../../crypto/hash.ts";
import { Settings } from "../../kv/settings.ts";
import type { Database } from "../../store/database.ts";
import type { Store } from "../../store/open.ts";
import { type RowOf, sql, type Transaction } from "../../store/sql.ts";

const MAX_EXPORTS_KEPT = 10_000;
const RETIRE_PAGE = 5000;

/** The answer to one message of a bundle. Without a rejection, the message is in the inbox. */
export interface BundleReceipt {
  readonly id: string;
  readonly sequence: number;
  /** It holds only for the message as that bundle carried it: before the lane's next replay. */
  readonly rejection?: { readonly reason: string; readonly bundle: string; readonly replays: number };
}

const RECEIPT = {
  serial: "int",
  message_id: "text",
  sequence: "int",
  reason_key: "text?",
  bundle_id: "text?",
  replays: "int?",
} as const;
const RECEIPTS = `SELECT ${Object.keys(RECEIPT).join()} FROM bundle_receipts WHERE peer = ?`;
const selectOwed = sql(`${RECEIPTS} AND serial > ? ORDER BY serial LIMIT ?`, ["text", "int", "int"], RECEIPT);
const selectFinal = sql(
  `${RECEIPTS} AND message_id = ? AND replays = ? AND final = 1`,
  ["text", "text", "int"],
  RECEIPT,
);
const selectAccepted = sql(`${RECEIPTS} AND message_id = ? AND reason_key IS NULL`, ["text", "text"], RECEIPT);
const deleteReceipt = sql("DELETE FROM bundle_receipts WHERE peer = ? AND message_id = ?", ["text", "text"]);
const insertReceipt = sql(
  `INSERT INTO bundle_receipts (peer, message_id, sequence, reason_key, bundle_id, replays, final)
   VALUES (?, ?, ?, ?, ?, ?, ?)`,
  ["text", "text", "int", "text?", "text?", "int?", "int"],
);
const deleteReceipts = sql(
  `DELETE FROM bundle_receipts WHERE serial IN (
     SELECT serial FROM bundle_receipts WHERE peer = ? AND serial <= ? LIMIT ${RETIRE_PAGE})`,
  ["text", "int"],
);
const selectReasonUse = sql("SELECT serial FROM bundle_receipts WHERE reason_key = ?", ["text"], { serial: "int" });
const selectExport = sql(
  "SELECT serial, receipts_through, forgotten_mark FROM bundle_exports WHERE peer = ? AND bundle_id = ?",
  ["text", "text"],
  { serial: "int", receipts_through: "int", forgotten_mark: "int" },
);
const insertExport = sql(
  "INSERT INTO bundle_exports (peer, bundle_id, receipts_through, forgotten_mark) VALUES (?, ?, ?, ?)",
  ["text", "text", "int", "int"],
);
const deleteExcessExports = sql(
  `DELETE FROM bundle_exports WHERE serial IN (
     SELECT serial FROM bundle_exports WHERE peer = ? ORDER BY serial DESC LIMIT -1 OFFSET ${MAX_EXPORTS_KEPT})`,
  ["text"],
);
const deleteEarlierExports = sql("DELETE FROM bundle_exports WHERE peer = ? AND serial < ?", ["text", "int"]);
const markAnswered = sql("UPDATE bundle_exports SET answered = 1 WHERE serial = ? AND answered = 0", ["int"]);
const selectImport = sql("SELECT bundle_id, reads_packed FROM bundle_imports WHERE peer = ?", ["text"], {
  bundle_id: "text",
  reads_packed: "int",
});
const replaceImport = sql("REPLACE INTO bundle_imports VALUES (?, ?, ?)", ["text", "text", "int"]);
const selectForgotten = sql("SELECT through_sequence, mark FROM inbox_forgotten WHERE peer = ?", ["text"], {
  through_sequence: "int",
  mark: "int",
});

/** The receipts that this node owes one peer, and the bundles that the two have exchanged. */
export class BundleReceipts {
  readonly #db: Database;
  readonly #reasons: Settings<string>;
  readonly #hash: KeyedHash;

  constructor({ db, keys }: Store, private readonly peer: string) {
    this.#db = db;
    this.#reasons = new Settings(keys.cipher, [{ name: "bundle-reasons-v1", parse: String }]);
    this.#hash = keys.hasher("bundle reasons");
  }

  /** Keeps receipts for the next export. With `final`, the rejections among them stand until the sender replays the message. */
  owe(receipts: readonly BundleReceipt[], final: boolean): Promise<void> {
    return this.#db.write((tx) => {
      for (const { id, sequence, rejection } of receipts) {
        // It is in the inbox, whatever the rules have become since.
        if (rejection && tx.get(selectAccepted, this.peer, id)) continue;
        const reasonKey = rejection ? this.#keepReason(tx, rejection.reason) : null;
        const { bundle = null, replays = null } = rejection ?? {};
        tx.queue(deleteReceipt, this.peer, id);
        tx.queue(insertReceipt, this.peer, id, sequence, reasonKey, bundle, replays, Number(final));
      }
    });
  }

  /** A page of the receipts that the peer has not read yet. */
  owed(afterSerial: number, limit: number): { serial: number; receipt: BundleReceipt }[] {
    return this.#db.snapshot((reader) =>
      reader.all(selectOwed, this.peer, afterSerial, limit).map((row) => ({
        serial: row.serial,
        receipt: { id: row.message_id, sequence: row.sequence, rejection: this.#rejection(row) },
      }))
    );
  }

  /** The reason of a rejection that still stands. */
  finalRejection(id: string, replays: number): string | undefined {
    const row = this.#db.reader.get(selectFinal, this.peer, id, replays);
    return row && this.#rejection(row)?.reason;
  }

  /** Remembers a bundle that was written, and the last receipt in it. */
  noteExport(bundle: string, receiptsThrough: number): Promise<void> {
    return this.#db.write((tx) => {
      tx.run(insertExport, this.peer, bundle, receiptsThrough, tx.get(selectForgotten, this.peer)?.mark ?? 0);
      tx.run(deleteExcessExports, this.peer);
    });
  }

  /** Whether this node wrote a bundle. False for one from before the last answered one, or from after the backup that this store came from. */
  wrote(bundle: string): boolean {
    return this.#db.reader.get(selectExport, this.peer, bundle) !== undefined;
  }

  /** Drops the receipts that the peer has read in this bundle. True if that is news. */
  async noteAnswer(bundle: string): Promise<boolean> {
    const written = this.#db.reader.get(selectExport, this.peer, bundle);
    if (!written) return false;
    while (await this.#db.write((tx) => tx.run(deleteReceipts, this.peer, written.receipts_through)) === RETIRE_PAGE);
    return await this.#db.write((tx) => {
      for (const key of this.#reasons.all(tx).keys()) {
        if (!tx.get(selectReasonUse, key)) this.#reasons.delete(tx, key);
      }
      tx.run(deleteEarlierExports, this.peer, written.serial);
      return tx.run(markAnswered, written.serial) > 0;
    });
  }

  /** Remembers the peer's last bundle whose receipts were all applied. */
  noteImport(bundle: string, readsPacked = false): Promise<void> {
    return this.#db.write((tx) => void tx.run(replaceImport, this.peer, bundle, Number(readsPacked)));
  }

  /** What `noteImport` was last told. */
  lastImport(): string | null {
    return this.#db.reader.get(selectImport, this.peer)?.bundle_id ?? null;
  }

  /** Whether the peer's last bundle said that it reads compressed records. */
  peerReadsPacked(): boolean {
    return this.#db.reader.get(selectImport, this.peer)?.reads_packed === 1;
  }

  /**
   * True if the inbox could take a repeat of this message for a new one. It cannot when the message's bundle `answers`
   * one that was written since ids were last forgotten: the sender had let go of those messages by then.
   */
  mayHaveForgotten(sequence: number, answers: string | null): boolean {
    const forgotten = this.#db.reader.get(selectForgotten, this.peer);
    if (!forgotten || sequence > forgotten.through_sequence) return false;
    return this.#db.reader.get(selectExport, this.peer, answers ?? "")?.forgotten_mark !== forgotten.mark;
  }

  #keepReason(tx: Transaction, reason: string): string {
    const key = this.#hash(reason).toHex();
    if (this.#reasons.get(tx, key) === undefined) this.#reasons.put(tx, key, reason);
    return key;
  }

  #rejection({ reason_key, bundle_id, replays }: RowOf<typeof selectOwed>): BundleReceipt["rejection"] {
    if (reason_key === null) return undefined;
    return { reason: this.#reasons.get(this.#db.reader, reason_key) ?? "", bundle: bundle_id!, replays: replays! };
  }
}
