// Finds where keys stand in a TOML text, since the parser keeps no positions.

/** The way to a value: the names of its tables and its key, with an index for each list. */
export type KeyPath = readonly (string | number)[];

/** A line that begins a table or sets a key. */
export interface KeyLine {
  readonly path: KeyPath;
  /** From 1. */
  readonly line: number;
  /** What follows the `=` on that line. A table's header has none. */
  readonly value?: string;
}

const PART = String.raw`(?:[\w-]+|"[^"]*"|'[^']*')`;
const DOTTED = String.raw`${PART}(?:\s*\.\s*${PART})*`;
const HEADER = new RegExp(String.raw`^\s*(\[\[?)\s*(${DOTTED})\s*\]*\s*(?:#.*)?$`);
const ASSIGNMENT = new RegExp(String.raw`^\s*(${DOTTED})\s*=(.*)`);

/** Every header and key that starts a line, even in a text that does not parse. */
export function keyLines(text: string): KeyLine[] {
  const found: KeyLine[] = [];
  const lastIndexes = new Map<string, number>();
  let table: KeyPath = [];
  for (const [index, content] of text.split("\n").entries()) {
    const header = HEADER.exec(content);
    const assignment = ASSIGNMENT.exec(content);
    if (header) {
      const [first, ...rest] = partsOf(header[2]!) as [string, ...string[]];
      if (header[1] === "[[" && rest.length === 0) lastIndexes.set(first, (lastIndexes.get(first) ?? -1) + 1);
      table = lastIndexes.has(first) ? [first, lastIndexes.get(first)!, ...rest] : [first, ...rest];
      found.push({ path: table, line: index + 1 });
    } else if (assignment) {
      found.push({ path: [...table, ...partsOf(assignment[1]!)], line: index + 1, value: assignment[2] });
    }
  }
  return found;
}

/** The line of a key, or else that of the nearest table around it. */
export function lineOf(lines: readonly KeyLine[], path: KeyPath): number | undefined {
  for (let length = path.length; length > 0; length--) {
    const at = lines.findIndex((each) => startsWith(each.path, path.slice(0, length)));
    if (at < 0) continue;
    const { line, value, path: outer } = lines[at]!;
    if (length === path.length || !value?.includes("{") || value.includes("}")) return line;
    // The keys of an inline table that goes on over several lines look like those of the table around it.
    const inner = [...outer.slice(0, -1), path.at(-1)!];
    return lines.slice(at + 1).find((each) => startsWith(each.path, inner))?.line ?? line;
  }
  return undefined;
}

function startsWith(path: KeyPath, start: KeyPath): boolean {
  return start.every((part, index) => path[index] === part);
}

function partsOf(dotted: string): string[] {
  return dotted.match(new RegExp(PART, "g"))!.map((part) => part.replace(/^["']|["']$/g, ""));
}
