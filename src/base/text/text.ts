import { errnoOf, type ErrorCode, messageOf, StowlineError } from "../errors.ts";
import { typingDistance } from "./near_miss.ts";

/** Reads a text's encoding from its first two bytes: a byte-order mark, or the zero that UTF-16 puts beside ASCII. */
export function sniffEncoding(head: Uint8Array): "utf-8" | "utf-16le" | "utf-16be" {
  const [first, second] = head;
  if (second === undefined) return "utf-8";
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return "utf-16be";
  return "utf-8";
}

/** Decodes a small text as an editor may have saved it. Every line end becomes `\n`. */
export function decodeText(bytes: Uint8Array, source: string, code: ErrorCode): string {
  const encoding = sniffEncoding(bytes);
  const unify = (text: string): string => text.replace(/\r\n?/g, "\n");
  try {
    return unify(new TextDecoder(encoding, { fatal: true }).decode(bytes));
  } catch {
    const lines = unify(new TextDecoder(encoding).decode(bytes)).split("\n");
    const line = lines.findIndex((text) => text.includes("\ufffd")) + 1;
    throw new StowlineError(
      code,
      `${source}, line ${line}: this is not ${encoding.toUpperCase()} text. Save it as UTF-8.`,
    );
  }
}

/** Reads a small file with `decodeText`. A failure has `code`, and `whenMissing` is the advice if there is no file. */
export function readTextFile(path: string, code: ErrorCode, whenMissing: string): string {
  return decodeText(readSmallFile(path, code, whenMissing), path, code);
}

/** The bytes of a small file, with the errors of `readTextFile`. */
export function readSmallFile(path: string, code: ErrorCode, whenMissing: string): Uint8Array {
  try {
    return Deno.readFileSync(path);
  } catch (cause) {
    const problem = errnoOf(cause) ?? messageOf(cause);
    const message = problem === "ENOENT"
      ? `${path} does not exist. ${whenMissing}`
      : `${path} cannot be read (${problem}). Check that it is a file that this user may read.`;
    throw new StowlineError(code, message, { cause });
  }
}

/** Escapes what could start a new line, steer a terminal or reverse the text. JSON stays valid JSON. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** Quotes a user's text inside an error, cut to a readable length. */
export function quote(text: string): string {
  return printable(JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text));
}

/** The candidate that takes the fewest edits to reach. */
export function nearest(word: string, candidates: readonly string[]): string | undefined {
  const typed = word.toLowerCase().slice(0, 64);
  return candidates.toSorted((a, b) => typingDistance(typed, a) - typingDistance(typed, b))[0];
}

/** The bytes as text, or undefined if they are not valid UTF-8. A byte-order mark is kept. */
export function textIfUtf8(bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

/** A count with its noun: `1 message`, `2 messages`. */
export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}
