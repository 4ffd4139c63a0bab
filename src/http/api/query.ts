import { concat, utf8 } from "../../base/bytes/bytes.ts";
import { textIfUtf8 } from "../../base/text/text.ts";
import { invalid } from "../server/responses.ts";
import { checkKnown } from "./json.ts";

/**
 * A URL's parameters that are not empty. It refuses unknown ones, and escapes that are not UTF-8, which
 * `URLSearchParams` would turn into U+FFFD. Those in `byteKeys` are left percent-encoded.
 */
export function parseQuery(
  url: string,
  knownKeys: readonly string[],
  byteKeys: readonly string[] = [],
): Record<string, string> {
  const parameters: Record<string, string> = {};
  const query = url.includes("?") ? url.slice(url.indexOf("?") + 1) : "";
  for (const pair of query.replaceAll("+", " ").split("&")) {
    if (pair === "") continue;
    const equals = pair.includes("=") ? pair.indexOf("=") : pair.length;
    const key = decodeText(pair.slice(0, equals), "A parameter's name");
    checkKnown("parameter", key, knownKeys);
    const value = pair.slice(equals + 1);
    if (value !== "") parameters[key] = byteKeys.includes(key) ? value : decodeText(value, `The parameter ${key}`);
  }
  return parameters;
}

/** The bytes that a part of a URL stands for. A `%` without two hex digits stands for itself. */
export function percentDecode(text: string): Uint8Array {
  // The split leaves the captured hex digits at the odd places.
  return concat(text.split(/%([0-9a-f]{2})/i).map((part, index) => index % 2 ? Uint8Array.fromHex(part) : utf8(part)));
}

function decodeText(encoded: string, subject: string): string {
  const text = encoded.includes("%") ? textIfUtf8(percentDecode(encoded)) : encoded;
  if (text !== undefined) return text;
  throw invalid(`${subject} is not UTF-8. Percent-encode its UTF-8 bytes: é is %C3%A9, and not %E9.`);
}
