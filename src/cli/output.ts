import { utf8 } from "../base/bytes/bytes.ts";
import { writeAll } from "../base/files/io.ts";
import { printable, textIfUtf8 } from "../base/text/text.ts";
import { formatSize } from "../base/text/units.ts";

/** One value in a table. Null and undefined show as `-`. */
export type Cell = string | number | boolean | null | undefined;

/** Prints a result on stdout. The caller has made users' text in it printable. */
export function say(text: string): void {
  writeAll(Deno.stdout, utf8(`${text}\n`));
}

/** Prints a remark or an error on stderr, made printable. */
export function remark(text: string): void {
  writeAll(Deno.stderr, utf8(`${text.split("\n").map(printable).join("\n")}\n`));
}

/** Prints a result on stdout as one line of JSON. */
export function sayJson(value: unknown): void {
  say(printable(JSON.stringify(value)));
}

/** Aligned columns. Every cell is made printable. */
export function table(rows: readonly (readonly Cell[])[]): string {
  const cells = rows.map((row) => row.map((cell) => printable(String(cell ?? "-"))));
  const widths: number[] = [];
  for (const row of cells) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length);
  }
  return cells.map((row) => row.map((cell, column) => cell.padEnd(widths[column]!)).join("  ").trimEnd()).join("\n");
}

/** An object's fields, one a line. */
export function fields(object: object): string {
  return table(
    Object.entries(object).map((
      [key, value],
    ) => [key, value !== null && typeof value === "object" ? JSON.stringify(value) : value]),
  );
}

/** Text that cannot steer a terminal, with its lines and tabs kept. */
export function preview(bytes: Uint8Array): string {
  const text = textIfUtf8(bytes);
  if (text === undefined) return `(${formatSize(bytes.length)} of binary data)`;
  return text.split(/\r\n?|\n/).map((line) => line.split("\t").map(printable).join("\t")).join("\n").trimEnd();
}

/** Users' bytes on stdout: exactly as they are into a file or a pipe, and as a preview on a terminal. */
export async function sayBytes(chunks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>): Promise<void> {
  for await (const chunk of chunks) {
    if (Deno.stdout.isTerminal()) say(preview(chunk));
    else writeAll(Deno.stdout, chunk);
  }
}
