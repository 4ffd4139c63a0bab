import { sql, type Transaction } from "../../store/sql.ts";
import { pruneOutcomes } from "../outcomes/upkeep.ts";
import { pruneOwnDeadLetters } from "../own/dead_letters.ts";
import { rangeAfter, rowsUpTo } from "../table/keys.ts";
import { FIRST_KEY } from "../table/message_statements.ts";
import { spanOf } from "../table/runs.ts";
import type { MailboxUpkeep, UpkeepStep } from "../upkeep_loop.ts";
import { areAckedOverdue, pruneAcked } from "./acked.ts";
import type { OutboxContext } from "./context.ts";
import { areDropsDue, auditDrops } from "./drop_oldest.ts";
import { BacklogFolder } from "./fold.ts";
import { pruneGroupSends } from "./groups/group_records.ts";

const EXPIRY_PAGE = 500;

// A message in flight is left to its ACK.
const selectExpired = sql(
  `SELECT lane, ${FIRST_KEY.outbox} AS first, sequence AS key, span, sent_through
   FROM outbox CROSS JOIN outbox_lanes l ON l.id = lane
   WHERE expires_tick <= ? AND status < 4 AND sequence > sent_through ORDER BY expires_tick`,
  ["int"],
  { lane: "int", first: "int", key: "int", span: "int", sent_through: "int" },
);

/** The running node's chores in the outbox. Each does a bounded step, and says whether more is left. */
export class OutboxUpkeep implements MailboxUpkeep {
  readonly #folder: BacklogFolder;

  constructor(private readonly context: OutboxContext) {
    this.#folder = new BacklogFolder(context);
  }

  recover(tx: Transaction, lostFiles: readonly string[]): void {
    const { inFlight, table, epoch } = this.context;
    inFlight.recover(tx, table);
    for (const name of lostFiles) table.deadLetterSpoolOwner(tx, name);
    tx.afterCommit(() => epoch.share());
  }

  nextExpiryTick(): number | undefined {
    return this.context.table.nextExpiryTick(this.context.store.db.reader);
  }

  expire(tx: Transaction): boolean {
    const expired = rowsUpTo(tx.each(selectExpired, this.context.store.db.steady.now()), EXPIRY_PAGE);
    this.context.table.deadLetterExpired(tx, expired.map((row) => rangeAfter(row, row.sent_through)));
    return spanOf(expired) >= EXPIRY_PAGE;
  }

  dueSteps(): UpkeepStep[] {
    const steps = this.#folder.dueLanes().map((lane): UpkeepStep => (tx) => this.#folder.step(tx, lane));
    const { membership, reader, steady, space } = this.context.store.db;
    // A cluster's files keep the size of their peak, and a minute of a flood would double this one.
    if (membership && areAckedOverdue(reader, space.maxBytes)) {
      steps.push((tx) => pruneAcked(tx, steady.now(), space.maxBytes));
    }
    const audit: UpkeepStep = (tx) => {
      auditDrops(tx, this.context);
      return false;
    };
    return areDropsDue(this.context) ? [...steps, audit] : steps;
  }

  prune(tx: Transaction): boolean {
    const { keyPruner, store: { db: { steady, space } } } = this.context;
    if (this.context.store.db.membership) this.context.inFlight.recover(tx, this.context.table);
    this.context.movedKeys?.prune(tx);
    const hasMoreKeys = keyPruner.prune(tx) || (space.isNearlyFull() && keyPruner.giveWay(tx));
    const hasMoreAnswers = pruneOwnDeadLetters(tx, this.context.table, steady.now()) ||
      pruneOutcomes(tx, this.context.store.db);
    const hasMoreAcked = pruneAcked(tx, steady.now(), space.maxBytes);
    return pruneGroupSends(tx) || hasMoreAcked || hasMoreKeys || hasMoreAnswers;
  }

  /** Saves what is only in memory, before the store closes. */
  flush(): Promise<void> {
    this.context.epoch.close();
    return this.context.inFlight.save();
  }
}
