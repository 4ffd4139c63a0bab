/** Aligned for a terminal, and valid Markdown. The first row is the heading. */
export function textTable(rows: readonly (readonly (string | number)[])[]): string {
  const widths = rows[0]!.map((_, column) => Math.max(...rows.map((row) => String(row[column]).length)));
  const [heading, ...body] = rows.map((row) => row.map((cell, column) => String(cell).padEnd(widths[column]!)));
  return [heading!, widths.map((width) => "-".repeat(width)), ...body].map((row) => `| ${row.join(" | ")} |`).join(
    "\n",
  );
}
