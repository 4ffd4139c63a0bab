import type { Connection, ResultColumn } from "../../src/store/connection.ts";
import type { SqlType, Statement } from "../../src/store/sql.ts";

const TYPE_OF: Record<string, string> = { INTEGER: "int", TEXT: "text", BLOB: "blob" };

/** How a statement's declaration differs from what SQLite makes of it on this schema. */
export function mismatches(connection: Connection, { text, params, columns }: Statement): string[] {
  let actual: ResultColumn[];
  try {
    actual = connection.describe(text);
  } catch (error) {
    return [String((error as Error).cause)];
  }
  const names = (list: string[]): string => list.toSorted().join(", ") || "nothing";
  const [returned, declared] = [names(actual.map(({ name }) => name)), names(Object.keys(columns))];
  const taken = countParameters(text);
  return [
    ...taken === params.length ? [] : [`it takes ${taken} parameters, and declares ${params.length}`],
    ...returned === declared
      ? actual.flatMap((column) => typeMismatch(connection, column, columns[column.name]!))
      : [`it returns ${returned}, and declares ${declared}`],
  ];
}

// SQLite knows no type for an expression, so only columns that come straight from a table can be compared.
function typeMismatch(connection: Connection, { name, table, column }: ResultColumn, declared: SqlType): string[] {
  if (!table || !column) return [];
  const info = connection.get(
    {
      text: 'SELECT type, "notnull" OR pk AS required FROM pragma_table_info(?) WHERE name = ?',
      params: ["text", "text"] as const,
      columns: { type: "text", required: "int" } as const,
    },
    table,
    column,
  );
  if (!info) return [];
  const type = TYPE_OF[info.type];
  const fits = declared === `${type}?` || (declared === type && info.required === 1);
  return fits ? [] : [`${name} is ${info.type}${info.required ? "" : " or null"}, and is declared "${declared}"`];
}

function countParameters(text: string): number {
  const marks = text.replace(/'[^']*'/g, "").matchAll(/\?(\d*)/g);
  return marks.reduce((highest, [, number]) => number ? Math.max(highest, Number(number)) : highest + 1, 0);
}
