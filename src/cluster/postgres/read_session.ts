import type { ReadSession } from "../../store/session.ts";
import type { Args, Columns, Params, Row, Statement } from "../../store/sql.ts";
import { postgresSql } from "./dialect.ts";
import { PostgresSession } from "./session.ts";

const begin = postgresSql("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", []);
const end = postgresSql("ROLLBACK", []);

/** The connection that reads. It also makes the few changes that need no turn, each as a commit of its own. */
export class PostgresReadSession extends PostgresSession implements ReadSession {
  #depth = 0;

  snapshot<T>(read: () => T): T {
    this.#enter();
    try {
      return read();
    } finally {
      this.#leave();
    }
  }

  override *each<P extends Params, C extends Columns>(statement: Statement<P, C>, ...args: Args<P>): Iterable<Row<C>> {
    this.#enter();
    try {
      yield* super.each(statement, ...args);
    } finally {
      this.#leave();
    }
  }

  #enter(): void {
    if (this.#depth === 0) this.pipeline.add(begin);
    this.#depth++;
  }

  #leave(): void {
    this.#depth--;
    if (this.#depth > 0 || !this.connection) return;
    this.pipeline.add(end);
    this.pipeline.post();
  }
}
