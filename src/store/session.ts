// What the writer and the readers need of a connection, whichever database is behind it.
import { StowlineError } from "../base/errors.ts";
import type { Args, Params, Reader, Statement, Transaction } from "./sql.ts";

/** The connection that sees only what is committed. */
export interface ReadSession extends Reader {
  /** Several reads that see one and the same commit. */
  snapshot<T>(read: () => T): T;
}

/** The connection that writes. While it is in a transaction, no other process is. */
export interface WriteSession extends Omit<Transaction, "afterCommit" | "queue"> {
  /** See `Transaction.queue`. False if it is known to have changed nothing. */
  queue<P extends Params>(statement: Statement<P>, ...args: Args<P>): boolean;
  /** Set if each job costs round trips, and not only each commit an fsync. */
  readonly isRemote?: boolean;
  /** False after a failure that has rolled back the whole transaction. */
  readonly inTransaction: boolean;
  /** Throws `locked`, and does not wait, while another process is writing. */
  begin(): void;
  /** After `locked`, resolves when it is time to begin again. Without it the writer has to keep trying. */
  untilUnlocked?(): Promise<void>;
  /** May throw a `CommitInDoubt`. */
  commit(): void;
  rollBack(): void;
  /** Starts a part of the transaction that can be undone alone. */
  beginJob(): void;
  keepJob(): void;
  undoJob(): void;
}

/** A commit was sent, and its answer was lost. */
export class CommitInDoubt extends StowlineError {
  /** `outcome` resolves if the commit turns out to have happened. It rejects if not, or if nobody can tell in time. */
  constructor(readonly outcome: Promise<void>) {
    super("unavailable", "The answer to a commit was lost.");
  }
}
