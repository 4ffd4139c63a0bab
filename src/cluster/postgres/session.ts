import type { Args, Columns, Params, Reader, Row, Statement } from "../../store/sql.ts";
import type { Execution } from "./connection/answers.ts";
import type { Pipeline, Portal } from "./connection/pipeline.ts";
import type { SqlValue } from "./connection/values.ts";

// Most loops stop early, so the pages start small.
const PAGE_ROWS = { first: 16, growth: 4, max: 1024 };

/** Runs statements on one connection, and blocks until each is answered. */
export abstract class PostgresSession implements Reader {
  #portalCount = 0;

  constructor(protected readonly pipeline: Pipeline) {}

  /** Stands for the connection in use, which holds the session's locks. Undefined while the database is away. */
  get connection(): object | undefined {
    return this.pipeline.connection;
  }

  get<P extends Params, C extends Columns>(statement: Statement<P, C>, ...args: Args<P>): Row<C> | undefined {
    return this.ask(statement, args, { rows: 1 }).rows[0] as Row<C> | undefined;
  }

  all<P extends Params, C extends Columns>(statement: Statement<P, C>, ...args: Args<P>): Row<C>[] {
    return this.ask(statement, args).rows as Row<C>[];
  }

  /** Needs a transaction, with which the server forgets the rows that were not read. */
  *each<P extends Params, C extends Columns>(statement: Statement<P, C>, ...args: Args<P>): Iterable<Row<C>> {
    const limit = { portal: `p${++this.#portalCount}`, rows: PAGE_ROWS.first };
    let page = this.ask(statement, args, limit);
    yield* page.rows as Row<C>[];
    while (page.hasMore) {
      limit.rows = Math.min(PAGE_ROWS.max, PAGE_ROWS.growth * limit.rows);
      page = this.finish(this.pipeline.resume(page, limit));
      yield* page.rows as Row<C>[];
    }
  }

  /** Returns the number of rows changed. */
  run<P extends Params>(statement: Statement<P>, ...args: Args<P>): number {
    return this.ask(statement, args).count;
  }

  protected ask(statement: Statement, args: readonly SqlValue[], limit?: Portal): Execution {
    return this.finish(this.pipeline.add(statement, args, limit));
  }

  /** Sends all that waits, of which this is the last. */
  protected finish(execution: Execution): Execution {
    this.pipeline.flush();
    return execution;
  }
}
