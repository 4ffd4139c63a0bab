import { MIB } from "../../base/bytes/bytes.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import { Listeners } from "../../base/listeners.ts";
import { CommitInDoubt, type WriteSession } from "../../store/session.ts";
import type { Args, Columns, Params, Row, RowOf, Statement } from "../../store/sql.ts";
import { selectTopics } from "../../store/watcher.ts";
import { widenedInserts } from "../../store/wide_inserts.ts";
import type { CommitCount } from "./commit_count.ts";
import type { Execution, PipelineEnd } from "./connection/answers.ts";
import type { Pipeline, Portal } from "./connection/pipeline.ts";
import type { ServerLink } from "./connection/server_link.ts";
import type { SqlValue } from "./connection/values.ts";
import type { DatabaseClock } from "./database_clock.ts";
import { postgresSql } from "./dialect.ts";
import { PostgresSession } from "./session.ts";
import { TurnReads } from "./turn_reads.ts";

// The event loop waits this long for the turn, since waking it costs more. After that it goes on meanwhile.
const TURN_WAIT_MS = 10;
// No timeout of the server's ends a commit that waits for a standby.
const COMMIT_TIMEOUT_MS = 10_000;
const MAX_UNSENT_BYTES = 2 * MIB;

const begin = postgresSql("BEGIN", []);
const takeTurn = postgresSql("SELECT take_turn() AS tick", [], { tick: "int" });
const evictStalled = postgresSql("SELECT evict_stalled()", []);
const commit = postgresSql("COMMIT", []);
const rollBack = postgresSql("ROLLBACK", []);
const savepoint = postgresSql("SAVEPOINT job", []);
const release = postgresSql("RELEASE job", []);
const undo = postgresSql("ROLLBACK TO job", []);

/**
 * The connection that writes. A transaction first waits for its turn, a lock that all processes share, so that the
 * domain sees the same serial order as on SQLite. What needs no answer is sent with the next statement that does.
 */
export class PostgresWriteSession extends PostgresSession implements WriteSession {
  /** With the topics as they are before any job runs. */
  readonly turnTaken = new Listeners<[RowOf<typeof selectTopics>[]]>();
  /** With the topics as a commit has left them. */
  readonly committed = new Listeners<[RowOf<typeof selectTopics>[]]>();
  readonly isRemote = true;
  inTransaction = false;
  #awaited: { turn: Execution; topics: Execution; connection: object | undefined; askedMs: number } | undefined;
  #job: "none" | "reading" | "writing" = "none";
  #hasChanged = false;
  /** The commit releases the last job's. */
  #hasSavepoint = false;
  readonly #reads = new TurnReads(this.pipeline);

  constructor(
    pipeline: Pipeline,
    private readonly link: ServerLink,
    private readonly commits: CommitCount,
    private readonly time: DatabaseClock,
  ) {
    super(pipeline);
  }

  begin(): void {
    const isAsked = this.#awaited !== undefined && this.#awaited.connection === this.connection;
    if (!isAsked) this.#askForTurn();
    // The request keeps its place in the server's queue meanwhile.
    if (!this.pipeline.isAnswered(isAsked ? 0 : TURN_WAIT_MS)) {
      throw new StowlineError("locked", "Another hub or program is holding the database.");
    }
    const { turn, topics, askedMs } = this.#awaited!;
    this.#awaited = undefined;
    const { failure } = this.pipeline.receive();
    if (failure) {
      this.pipeline.add(rollBack);
      if (hasCode(failure.error, "locked")) this.pipeline.add(evictStalled);
      this.pipeline.flush();
      throw failure.error;
    }
    this.time.set(turn.rows[0]!.tick as number, askedMs);
    this.inTransaction = true;
    this.#hasChanged = false;
    this.#hasSavepoint = false;
    this.#job = "none";
    this.turnTaken.emit(topics.rows as RowOf<typeof selectTopics>[]);
  }

  untilUnlocked(): Promise<void> {
    return this.pipeline.untilAnswered();
  }

  commit(): void {
    this.#requireTransaction();
    if (!this.#hasChanged) {
      this.inTransaction = false;
      this.pipeline.add(rollBack);
      return this.pipeline.post();
    }
    this.commits.record(this.pipeline);
    const topics = this.pipeline.add(selectTopics);
    this.pipeline.add(commit);
    this.pipeline.send();
    const end = this.#endOfCommit();
    if (end.failure) throw end.failure.error;
    this.inTransaction = false;
    this.commits.confirm();
    this.committed.emit(topics.rows as RowOf<typeof selectTopics>[]);
  }

  rollBack(): void {
    if (!this.inTransaction) return;
    this.inTransaction = false;
    // Twice at most: the first may be passed over, behind a queued statement that fails.
    for (let isOpen = true; isOpen && this.connection;) {
      this.pipeline.add(rollBack);
      this.pipeline.send();
      isOpen = this.pipeline.receive().failure !== undefined;
    }
  }

  beginJob(): void {
    this.#job = "reading";
    this.#reads.beginJob();
  }

  keepJob(): void {
    this.#requireTransaction();
    this.#job = "none";
  }

  undoJob(): void {
    this.#reads.forget();
    if (this.#job === "writing") this.pipeline.add(undo);
    this.keepJob();
  }

  override get<P extends Params, C extends Columns>(statement: Statement<P, C>, ...args: Args<P>): Row<C> | undefined {
    if (!onlyReads(statement)) return super.get(statement, ...args);
    this.#requireTransaction();
    return this.#reads.get(statement, args, () => this.ask(statement, args, { rows: 1 })) as Row<C> | undefined;
  }

  queue<P extends Params>(statement: Statement<P>, ...args: Args<P>): boolean {
    this.enqueue(statement, ...args);
    return true;
  }

  /** Like `queue`. The result is filled in by the end of the commit. */
  enqueue<P extends Params>(statement: Statement<P>, ...args: Args<P>): Execution {
    this.#prepareToWrite();
    this.#hasChanged = true;
    const execution = this.pipeline.add(statement, args);
    if (this.pipeline.unsentBytes > MAX_UNSENT_BYTES) this.finish(execution);
    return execution;
  }

  insertAll<P extends Params>(statement: Statement<P>, rows: readonly Args<P>[]): void {
    for (const [wide, args] of widenedInserts(statement, rows)) this.queue(wide, ...args);
  }

  protected override ask(statement: Statement, args: readonly SqlValue[], limit?: Portal): Execution {
    if (onlyReads(statement)) {
      this.#requireTransaction();
      return super.ask(statement, args, limit);
    }
    this.#prepareToWrite();
    const execution = super.ask(statement, args, limit);
    this.#hasChanged ||= execution.count > 0 || execution.rows.length > 0;
    return execution;
  }

  /** A failure ends the whole transaction, unless it is known to be this job's and the job can be undone. */
  protected override finish(execution: Execution): Execution {
    try {
      this.pipeline.send();
      const { failure } = this.pipeline.receive();
      if (!failure) return execution;
      const isJobsOwn = failure.execution === execution && this.#job === "writing" && hasCode(failure.error, "backend");
      if (!isJobsOwn) this.rollBack();
      throw failure.error;
    } finally {
      if (!this.connection) this.inTransaction = false;
    }
  }

  #askForTurn(): void {
    this.#awaited = undefined;
    this.pipeline.add(begin);
    const turn = this.pipeline.add(takeTurn);
    const topics = this.pipeline.add(selectTopics);
    this.#reads.beginTurn();
    this.#awaited = { turn, topics, connection: this.connection, askedMs: this.time.clock.monotonicMs() };
    this.pipeline.send();
  }

  /** A job that only reads needs no savepoint. */
  #prepareToWrite(): void {
    this.#reads.forget();
    this.#requireTransaction();
    if (this.#job !== "reading") return;
    if (this.#hasSavepoint) this.pipeline.add(release);
    this.pipeline.add(savepoint);
    this.#hasSavepoint = true;
    this.#job = "writing";
  }

  /** A job may catch a failure and go on. Its next statement must not then commit by itself. */
  #requireTransaction(): void {
    if (this.inTransaction && this.connection) return;
    this.inTransaction = false;
    if (!this.connection) throw this.link.awayError();
    throw new StowlineError("unavailable", "The database has ended the transaction. Try again.");
  }

  #endOfCommit(): PipelineEnd {
    try {
      const end = this.pipeline.receive(COMMIT_TIMEOUT_MS);
      // A commit warns only if its wait for the standby was cancelled.
      if (end.hasWarning) throw this.link.giveUp("A commit has not reached the synchronous standby.");
      return end;
    } catch {
      this.inTransaction = false;
      throw new CommitInDoubt(this.commits.outcome());
    }
  }
}

function onlyReads({ text }: Statement): boolean {
  return text.startsWith("SELECT");
}
