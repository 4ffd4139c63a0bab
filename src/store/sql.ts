// Every statement is declared at the top level of its module, with the types that go in and come out. The check task
// prepares each one against the migrated schema, so that a mismatch never reaches a running node.

interface Types {
  int: number;
  text: string;
  blob: Uint8Array;
  "int?": number | null;
  "text?": string | null;
  "blob?": Uint8Array | null;
}

/** The type of a parameter or a column. With `?` it may be null. */
export type SqlType = keyof Types;
export type Params = readonly SqlType[];
export type Columns = Readonly<Record<string, SqlType>>;
/** The values for a statement's parameters. */
export type Args<P extends Params> = { -readonly [I in keyof P]: Types[P[I]] };
/** One row with these columns. */
export type Row<C extends Columns> = { -readonly [K in keyof C]: Types[C[K]] };

/** SQL text, with the types that go in and come out. */
export interface Statement<P extends Params = Params, C extends Columns = Columns> {
  readonly text: string;
  readonly params: P;
  readonly columns: C;
}

/** One row that a statement returns. */
export type RowOf<S extends Statement> = Row<S["columns"]>;

/** Every statement declared so far, for the check task. */
export const declaredStatements: Statement[] = [];

/** Declares a statement. */
export function sql<const P extends Params, const C extends Columns = Record<never, never>>(
  text: string,
  params: P,
  columns: C = {} as C,
): Statement<P, C> {
  const statement = { text, params, columns };
  declaredStatements.push(statement);
  return statement;
}

/** A statement that is put together as the program runs, for a repair. Its types are not checked. */
export function madeStatement(text: string): Statement {
  return { text, params: [], columns: {} };
}

/** Runs statements that change nothing. */
export interface Reader {
  get<P extends Params, C extends Columns>(statement: Statement<P, C>, ...args: Args<P>): Row<C> | undefined;
  all<P extends Params, C extends Columns>(statement: Statement<P, C>, ...args: Args<P>): Row<C>[];
  /** A row at a time, for a loop that may stop early. Never await inside that loop. */
  each<P extends Params, C extends Columns>(statement: Statement<P, C>, ...args: Args<P>): Iterable<Row<C>>;
}

/** Runs statements whose changes commit together. */
export interface Transaction extends Reader {
  /** Returns the number of rows changed. */
  run<P extends Params>(statement: Statement<P>, ...args: Args<P>): number;
  /** Like `run`, for a change that cannot break a constraint. A database across a network need not answer it first. */
  queue<P extends Params>(statement: Statement<P>, ...args: Args<P>): void;
  /** Runs an INSERT that ends in `VALUES (?, …)` for many rows, several to a call, which halves the cost of each. */
  insertAll<P extends Params>(statement: Statement<P>, rows: readonly Args<P>[]): void;
  /** For effects outside the database. Dropped if the transaction rolls back. */
  afterCommit(effect: () => void): void;
}
