import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { pruneOwnDeadLetters } from "../own/dead_letters.ts";
import { SPOOL_LOST } from "../table/damage.ts";
import { rangeOf, rowsUpTo } from "../table/keys.ts";
import { FIRST_KEY } from "../table/message_statements.ts";
import { spanOf } from "../table/runs.ts";
import type { MailboxUpkeep, UpkeepStep } from "../upkeep_loop.ts";
import type { InboxContext } from "./context.ts";
import { awaitsConsumers, expireCopies } from "./copies/copy_expiry.ts";
import { forgiveCopyLeases, suspendCopyLeases } from "./copies/copy_receipts.ts";
import { forgiveLeases, suspendLeases } from "./leases.ts";
import { SeenPruner } from "./seen_pruner.ts";
import { abandonedPartials, discardPartial, type PartialMessage } from "./transfers.ts";

const EXPIRY_PAGE = 500;

// A leased message is left to its consumer.
const selectExpired = sql(
  `SELECT lane, ${FIRST_KEY.inbox} AS first, position AS key, span,
     (SELECT copied FROM inbox_lanes WHERE id = lane) AS copied
   FROM inbox LEFT JOIN inbox_claims USING (position)
   WHERE expires_tick <= ?1 AND status < 4 AND NOT coalesce(leased = 1 AND until_tick > ?1, false)
   ORDER BY expires_tick`,
  ["int"],
  { lane: "int", first: "int", key: "int", span: "int", copied: "int" },
);

/** The running node's chores in the inbox. Each does a bounded step, and says whether more is left. */
export class InboxUpkeep implements MailboxUpkeep {
  readonly #pruner: SeenPruner;
  /** What peers have said since the last look at the transfers. */
  readonly #heldFrom = new Map<string, number>();

  constructor(private readonly context: InboxContext) {
    const { db } = context.store;
    this.#pruner = new SeenPruner(db);
    // No consumer could answer while the database was away. If this fails, it is away again.
    db.membership?.onUpOrDown(() => {
      db.write((tx) => {
        forgiveLeases(tx, db.steady.now());
        forgiveCopyLeases(tx, db.steady.now());
      }).catch(() => {});
    });
  }

  /** See `InboxWriter.release`. */
  release(peer: string, heldFrom: number): void {
    this.#pruner.release(peer, heldFrom);
    this.#heldFrom.set(peer, heldFrom);
  }

  recover(tx: Transaction, lostFiles: readonly string[]): void {
    const { table, copies, store: { db } } = this.context;
    // Another hub's consumers still hold theirs.
    if (db.membership?.isAlone(tx) ?? true) {
      suspendLeases(tx);
      suspendCopyLeases(tx, db.steady.now());
    }
    for (const { lane, key } of lostFiles.flatMap((name) => tx.all(table.statements.selectBySpool, name))) {
      copies.deadLetterDamaged(tx, lane, key, SPOOL_LOST);
    }
    this.prune(tx);
  }

  nextExpiryTick(): number | undefined {
    return this.context.table.nextExpiryTick(this.context.store.db.reader);
  }

  expire(tx: Transaction): boolean {
    const nowTick = this.context.store.db.steady.now();
    const due = Iterator.from(tx.each(selectExpired, nowTick))
      .filter((row) => !row.copied || !awaitsConsumers(tx, row, nowTick));
    const expired = rowsUpTo(due, EXPIRY_PAGE);
    this.context.table.deadLetterExpired(tx, expired.filter(({ copied }) => !copied).map(rangeOf));
    expireCopies(tx, this.context, expired.filter(({ copied }) => copied), nowTick);
    return spanOf(expired) >= EXPIRY_PAGE;
  }

  dueSteps(): UpkeepStep[] {
    if (this.#heldFrom.size === 0) return [];
    const abandoned = this.#abandonedPartials(this.context.store.db.reader);
    this.#heldFrom.clear();
    return abandoned.map((partial) => (tx) => {
      discardPartial(tx, this.context.store.spool, partial);
      return false;
    });
  }

  prune(tx: Transaction): boolean {
    if (this.#pruner.hasWork) {
      this.#pruner.step(tx);
    } else {
      for (const partial of this.#abandonedPartials(tx)) discardPartial(tx, this.context.store.spool, partial);
      this.#pruner.checkBound(tx);
    }
    const { table, store: { db } } = this.context;
    return pruneOwnDeadLetters(tx, table, db.steady.now()) || this.#pruner.hasWork;
  }

  #abandonedPartials(reader: Reader): PartialMessage[] {
    const { spool, db } = this.context.store;
    return abandonedPartials(reader, spool, db.steady.now(), this.#heldFrom);
  }
}
