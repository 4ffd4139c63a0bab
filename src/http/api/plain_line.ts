// Recognises a line of a batch in the form that programs write. The runtime compiles a pattern to machine code, which
// checks such a line four times as fast as `json_syntax.ts` does. It refuses nothing: any other line is left to that.
import { KIB } from "../../base/bytes/bytes.ts";

// The pattern keeps a note of each choice that it makes, so its memory grows with the line.
const MAX_LENGTH = 16 * KIB;
// Each level doubles the pattern.
const PAYLOAD_DEPTH = 3;

const UNESCAPED = String.raw`[^"\\\0-\x1f]*`;
const STRING = String.raw`"${UNESCAPED}(?:\\(?:["\\/bfnrt]|u[\da-fA-F]{4})${UNESCAPED})*"`;
const SCALAR = String.raw`${STRING}|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null`;
const OTHER_FIELD = String.raw`"(?!payload)[a-z_]+": ?${value(1)}`;
const LINE = new RegExp(
  String.raw`^(\{(?:${OTHER_FIELD}, ?)*"payload": ?)((?!null)${value(PAYLOAD_DEPTH)})((?:, ?${OTHER_FIELD})*\})$`,
);

/** The line with 0 in place of its payload, and that payload's JSON. Undefined unless the line is valid and plain. */
export function splitPlainLine(text: string): { envelope: string; payload: string } | undefined {
  const parts = text.length <= MAX_LENGTH ? LINE.exec(text) : null;
  return parts ? { envelope: `${parts[1]}0${parts[3]}`, payload: parts[2]! } : undefined;
}

/** The pattern of a value that is nested no deeper than this, with at most a space after each comma and colon. */
function value(depth: number): string {
  if (depth === 0) return `(?:${SCALAR})`;
  const inner = value(depth - 1);
  const object = String.raw`\{(?:${STRING}: ?${inner}(?:, ?(?=")|(?=\})))*\}`;
  const array = String.raw`\[(?:${inner}(?:, ?(?!\])|(?=\])))*\]`;
  return `(?:${SCALAR}|${object}|${array})`;
}
