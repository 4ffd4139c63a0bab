import { utf8 } from "../../base/bytes/bytes.ts";
import { nearest, quote } from "../../base/text/text.ts";
import { invalid } from "../server/responses.ts";
import { isJson, MAX_DEPTH } from "./json_syntax.ts";

/** A JSON object whose fields have not been checked. */
export type JsonObject = Record<string, unknown>;

/** Parses one JSON object with only the known keys. Its errors never quote a value, which may be a message's content. */
export function parseObject(text: string, knownKeys: readonly string[]): JsonObject {
  if (isTooDeep(text)) throw notAnObject(text);
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    throw notAnObject(text);
  }
  if (!isObject(value)) throw notAnObject(text);
  for (const key in value) checkKnown("field", key, knownKeys);
  return value;
}

/** The error for a text that is not one JSON object, which says what it is instead. */
export function notAnObject(text: string): Error {
  if (isTooDeep(text)) {
    return invalid(`The JSON is nested more than ${MAX_DEPTH} deep. Send such a payload as a string.`);
  }
  if (isJson(utf8(text))) {
    return invalid("This is JSON, but not an object in {braces}. A batch is one object a line, not an array.");
  }
  return invalid(
    "This is not valid JSON. Check its quotes, commas and braces; in JSON Lines, each object takes one line.",
  );
}

/** Throws for a key that is not known, and names the nearest that is. */
export function checkKnown(kind: string, key: string, knownKeys: readonly string[]): void {
  if (!knownKeys.includes(key)) {
    throw invalid(`Unknown ${kind} ${quote(key)}. The nearest known one is ${nearest(key, knownKeys)}.`);
  }
}

/** Whether a JSON value is an object, and not an array or null. */
export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** A field that has to be a string if it is there. Null counts as absent. */
export function optionalText(object: JsonObject, key: string): string | undefined {
  const value = object[key] ?? undefined;
  if (value === undefined || typeof value === "string") return value;
  throw invalid(`${key} must be a string.`);
}

/** Whether JSON is nested beyond the limit. It is asked before the parser spends memory on the text. */
export function isTooDeep(text: string): boolean {
  if (occurrences(text, "{") + occurrences(text, "[") <= MAX_DEPTH) return false;
  let depth = 0;
  let inString = false;
  for (let index = 0; index < text.length; index++) {
    const character = text[index];
    if (character === '"') inString = !inString;
    else if (inString) index += Number(character === "\\");
    else if (character === "}" || character === "]") depth--;
    else if (character === "{" || character === "[") depth++;
    if (depth > MAX_DEPTH) return true;
  }
  return false;
}

/** How often the character occurs, counted no further than the depth limit. */
function occurrences(text: string, character: string): number {
  let count = 0;
  let index = text.indexOf(character);
  while (index >= 0 && count <= MAX_DEPTH) {
    count++;
    index = text.indexOf(character, index + 1);
  }
  return count;
}
