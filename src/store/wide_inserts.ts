import type { Args, Params, Statement } from "./sql.ts";

const ROWS_PER_INSERT = [32, 6, 1];
const widenedForms = new WeakMap<Statement, Statement[]>();

/** The few statements that insert all these rows, each with its arguments. `statement` ends in `VALUES (?, …)`. */
export function* widenedInserts(
  statement: Statement,
  rows: readonly Readonly<Args<Params>>[],
): Generator<[Statement, Args<Params>]> {
  if (!widenedForms.has(statement)) {
    widenedForms.set(
      statement,
      ROWS_PER_INSERT.map((count) => widen(statement, count)),
    );
  }
  let done = 0;
  for (const [form, count] of ROWS_PER_INSERT.entries()) {
    for (; done + count <= rows.length; done += count) {
      const args: Args<Params> = [];
      for (let index = done; index < done + count; index++) args.push(...rows[index]!);
      yield [widenedForms.get(statement)![form]!, args];
    }
  }
}

function widen({ text, params }: Statement, rowCount: number): Statement {
  const another = `, ${text.slice(text.lastIndexOf("("))}`;
  return { text: text + another.repeat(rowCount - 1), params: Array(rowCount).fill(params).flat(), columns: {} };
}
