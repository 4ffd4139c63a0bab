// Checks JSON (RFC 8259) without building its values. A payload is stored as it was written, so its values are never
// needed, and `JSON.parse` takes some twenty bytes of memory for each byte of `[{},{},…]`.
// The text is valid UTF-8. It is read as bytes, which is several times as fast as reading a slice of a string.
// Each `endOf` function takes the index at which a thing starts, and returns the index after it, or `INVALID`.
import { utf8 } from "../../base/bytes/bytes.ts";

/** How deep arrays and objects may be nested. */
export const MAX_DEPTH = 64;
const INVALID = -1;

const code = (character: string): number => character.charCodeAt(0);
const QUOTE = code('"');
const BACKSLASH = code("\\");
const COMMA = code(",");
const COLON = code(":");
const OPEN_BRACE = code("{");
const CLOSE_BRACE = code("}");
const OPEN_BRACKET = code("[");
const CLOSE_BRACKET = code("]");
const MINUS = code("-");
const PLUS = code("+");
const POINT = code(".");
const ZERO = code("0");
const NINE = code("9");
const LOWER_E = code("e");
const UPPER_E = code("E");
const SPACE = code(" ");
const TAB = code("\t");
const LINE_FEED = code("\n");
const CARRIAGE_RETURN = code("\r");

const WORDS = ["true", "false", "null"].map((word) => utf8(word));
const ESCAPED = new Set(utf8('"\\/bfnrt'));
const HEX_DIGITS = new Set(utf8("0123456789abcdefABCDEF"));
const LOWER_U = code("u");

/** Is told where one field of an object stands. Its key includes the quotes. */
export type FieldVisitor = (keyStart: number, keyEnd: number, valueStart: number, valueEnd: number) => void;

/** Whether the text is one JSON value that is not nested too deep. */
export function isJson(text: Uint8Array): boolean {
  const end = endOfValue(text, endOfBlanks(text, 0), 1);
  return end !== INVALID && endOfBlanks(text, end) === text.length;
}

/** Whether the text, which has no blanks around it, is one JSON object. It visits the fields as far as it gets. */
export function visitFields(text: Uint8Array, visit: FieldVisitor): boolean {
  return at(text, 0) === OPEN_BRACE && endOfObject(text, 0, 1, visit) === text.length;
}

function endOfValue(text: Uint8Array, start: number, depth: number): number {
  const first = at(text, start);
  if (first === QUOTE) return endOfString(text, start);
  if (first === MINUS || isDigit(first)) return endOfNumber(text, start);
  if (first === OPEN_BRACE) return endOfObject(text, start, depth, undefined);
  if (first === OPEN_BRACKET) return endOfArray(text, start, depth);
  return endOfWord(text, start);
}

function endOfObject(text: Uint8Array, start: number, depth: number, visit: FieldVisitor | undefined): number {
  if (depth > MAX_DEPTH) return INVALID;
  let index = endOfBlanks(text, start + 1);
  if (at(text, index) === CLOSE_BRACE) return index + 1;
  while (at(text, index) === QUOTE) {
    const keyEnd = endOfString(text, index);
    if (keyEnd === INVALID) break;
    const colon = endOfBlanks(text, keyEnd);
    if (at(text, colon) !== COLON) break;
    const valueStart = endOfBlanks(text, colon + 1);
    const valueEnd = endOfValue(text, valueStart, depth + 1);
    if (valueEnd === INVALID) break;
    visit?.(index, keyEnd, valueStart, valueEnd);
    index = endOfBlanks(text, valueEnd);
    if (at(text, index) === CLOSE_BRACE) return index + 1;
    if (at(text, index) !== COMMA) break;
    index = endOfBlanks(text, index + 1);
  }
  return INVALID;
}

function endOfArray(text: Uint8Array, start: number, depth: number): number {
  if (depth > MAX_DEPTH) return INVALID;
  let index = endOfBlanks(text, start + 1);
  if (at(text, index) === CLOSE_BRACKET) return index + 1;
  while (true) {
    const valueEnd = endOfValue(text, index, depth + 1);
    if (valueEnd === INVALID) return INVALID;
    index = endOfBlanks(text, valueEnd);
    if (at(text, index) === CLOSE_BRACKET) return index + 1;
    if (at(text, index) !== COMMA) return INVALID;
    index = endOfBlanks(text, index + 1);
  }
}

function endOfString(text: Uint8Array, start: number): number {
  let index = start + 1;
  while (index !== INVALID) {
    const character = at(text, index);
    if (character === QUOTE) return index + 1;
    if (character < SPACE) break;
    index = character === BACKSLASH ? endOfEscape(text, index) : index + 1;
  }
  return INVALID;
}

function endOfEscape(text: Uint8Array, start: number): number {
  const letter = at(text, start + 1);
  if (letter !== LOWER_U) return letter === QUOTE || ESCAPED.has(letter) ? start + 2 : INVALID;
  for (let index = start + 2; index < start + 6; index++) {
    if (!HEX_DIGITS.has(at(text, index))) return INVALID;
  }
  return start + 6;
}

function endOfNumber(text: Uint8Array, start: number): number {
  let index = at(text, start) === MINUS ? start + 1 : start;
  index = at(text, index) === ZERO ? index + 1 : endOfDigits(text, index);
  if (index !== INVALID && at(text, index) === POINT) index = endOfDigits(text, index + 1);
  if (index === INVALID) return INVALID;
  if (at(text, index) !== LOWER_E && at(text, index) !== UPPER_E) return index;
  const sign = at(text, index + 1);
  return endOfDigits(text, sign === PLUS || sign === MINUS ? index + 2 : index + 1);
}

function endOfDigits(text: Uint8Array, start: number): number {
  let index = start;
  while (isDigit(at(text, index))) index++;
  return index > start ? index : INVALID;
}

function endOfBlanks(text: Uint8Array, start: number): number {
  let index = start;
  while (isBlank(at(text, index))) index++;
  return index;
}

function endOfWord(text: Uint8Array, start: number): number {
  for (const word of WORDS) {
    let length = 0;
    while (length < word.length && at(text, start + length) === word[length]) length++;
    if (length === word.length) return start + length;
  }
  return INVALID;
}

/** The byte, and 0 past the end, where reading the array would slow every caller down. */
function at(text: Uint8Array, index: number): number {
  return index < text.length ? text[index]! : 0;
}

function isDigit(character: number): boolean {
  return character >= ZERO && character <= NINE;
}

function isBlank(character: number): boolean {
  return character <= SPACE &&
    (character === SPACE || character === TAB || character === LINE_FEED || character === CARRIAGE_RETURN);
}
