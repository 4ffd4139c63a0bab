// Turns a statement that was written for SQLite into PostgreSQL's spelling. Nothing here knows what a statement is for.
// Functions that only SQLite has, such as `iif`, are defined in the schema.
import type { Columns, Params, Statement } from "../../store/sql.ts";

/** The names of each table's columns, in order. */
export type TableColumns = ReadonlyMap<string, readonly string[]>;

const SPELLINGS: readonly [RegExp, string][] = [
  // SQLite's way to fix the order of a join.
  [/\bCROSS JOIN(?= \w+(?: \w+)?\s+(?:ON|USING)\b)/g, "JOIN"],
  [/\bINDEXED BY \w+/g, ""],
  [/\bLIMIT -1\b/g, "LIMIT ALL"],
  [/\bIS NOT (?=\$)/g, "IS DISTINCT FROM "],
  [/\bIS (?=\$)/g, "IS NOT DISTINCT FROM "],
  [/\bAS INTEGER\)/g, "AS BIGINT)"],
  [/\bGLOB '([^'*?[]*)\*'/g, "^@ '$1'"],
  [/\brandom\(\)/g, "random_integer()"],
  [/\b(INSERT INTO (\w+)\b.*\bON CONFLICT) DO UPDATE/s, "$1 ON CONSTRAINT $2_pkey DO UPDATE"],
  [/\bINSERT OR IGNORE (.*?)(\s+RETURNING\b.*)?$/s, "INSERT $1 ON CONFLICT DO NOTHING$2"],
];
const AFTER_UNNAMED = /^\s*(?:$|[),]|(?:WHERE|LEFT|CROSS|JOIN|GROUP|ORDER|LIMIT|UNION|ON|USING)\b)/;

/** Every statement that only PostgreSQL runs, for the test that prepares them. */
export const postgresStatements: Statement[] = [];

/** Declares a statement that only PostgreSQL runs. */
export function postgresSql<const P extends Params, const C extends Columns = Record<never, never>>(
  text: string,
  params: P,
  columns: C = {} as C,
): Statement<P, C> {
  const statement = { text, params, columns };
  postgresStatements.push(statement);
  return statement;
}

export function toPostgres(sqlite: string, tables: TableColumns): string {
  const spelt = SPELLINGS.reduce((text, [from, to]) => text.replace(from, to), numberParameters(sqlite));
  return nameSubqueries(listsAsArrays(spelt)).replace(
    /^(?:INSERT OR )?REPLACE (INTO (\w+)\b.*)$/s,
    (_, insert: string, table: string) =>
      `INSERT ${insert} ON CONFLICT ON CONSTRAINT ${table}_pkey
       DO UPDATE SET (${tables.get(table)?.join(", ")}) = ROW(excluded.*)`,
  );
}

/** As in SQLite, a bare `?` has the number after the highest so far. */
function numberParameters(text: string): string {
  let highest = 0;
  return text.replace(/'[^']*'|\?(\d*)/g, (match, digits: string | undefined) => {
    if (digits === undefined) return match;
    const number = digits ? Number(digits) : highest + 1;
    highest = Math.max(highest, number);
    return `$${number}`;
  });
}

/**
 * `key IN (SELECT CAST(…) …)` looks keys up. As a join it may read the whole table, if that was empty at its last vacuum.
 * An array is always taken to the index.
 */
function listsAsArrays(text: string): string {
  const isList: boolean[] = [];
  return text.replace(/'[^']*'|((?<!NOT )\bIN \((?=\s*SELECT CAST\())|\(|\)/g, (match, list: string | undefined) => {
    if (match.endsWith("(")) isList.push(list !== undefined);
    if (list) return "= ANY (ARRAY(";
    return match === ")" && isList.pop() ? "))" : match;
  });
}

/** Before version 16, a subquery in `FROM` needs a name. */
function nameSubqueries(text: string): string {
  const isSource: boolean[] = [];
  return text.replace(/'[^']*'|(\b(?:FROM|JOIN)\s+)?\(|\)/g, (match, keyword: string | undefined, at: number) => {
    if (match.endsWith("(")) isSource.push(keyword !== undefined);
    const isUnnamed = match === ")" && isSource.pop() && AFTER_UNNAMED.test(text.slice(at + 1));
    return isUnnamed ? `) AS rows_${at}` : match;
  });
}
