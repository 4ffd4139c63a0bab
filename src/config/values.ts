// The kinds of value that config keys take. Each message completes the sentence "KEY …".
import * as v from "valibot";
import { type Address, parseAddress } from "../base/text/address.ts";
import { asFirstReleased, formatDuration, formatSize, parseDuration, parseSize } from "../base/text/units.ts";
import { looksLikeSecret, NOT_A_SECRET } from "./misplaced_secret.ts";

function parsed<T>(
  message: string,
  parse: (value: string | number) => T | undefined,
): v.GenericSchema<string | number, T> {
  return v.pipe(
    v.union([v.string(), v.number()], message),
    v.transform(parse),
    v.check((value) => value !== undefined, message),
  ) as v.GenericSchema<string | number, T>;
}

function atLeast(minimum: number, value: number | undefined): number | undefined {
  return value !== undefined && value >= minimum ? value : undefined;
}

/** A duration such as "30s", read as milliseconds. */
export function duration(minimumMs: number): v.GenericSchema<string | number, number> {
  const message = `must be a duration of at least ${formatDuration(minimumMs)}, such as "500ms", "30s", "5m" or "7d"`;
  return parsed(message, (value) => atLeast(minimumMs, parseDuration(asFirstReleased(value))));
}

/** A size such as "500MB", read as bytes. With `orZero`, 0 stands for "no limit". */
export function size(minimum: number, orZero = false): v.GenericSchema<string | number, number> {
  const message = `must be a size of at least ${formatSize(minimum)}, such as 1048576, "500MB" or "2GiB"`;
  return parsed(
    message,
    (value) => orZero && parseSize(value) === 0 ? 0 : atLeast(minimum, parseSize(asFirstReleased(value))),
  );
}

/** A whole number. */
export function count(minimum: number): v.GenericSchema<number> {
  const message = `must be a whole number, at least ${minimum}`;
  return v.pipe(v.number(message), v.safeInteger(message), v.minValue(minimum, message));
}

/** One of a few fixed words. */
export function oneOf<const T extends readonly string[]>(choices: T): v.GenericSchema<T[number]> {
  return v.picklist(choices, `must be one of ${choices.map((choice) => `"${choice}"`).join(", ")}`);
}

export const flag: v.GenericSchema<boolean> = v.boolean("must be true or false, without quotes");
export const text: v.GenericSchema<string> = v.string("must be text in quotes");
export const texts: v.GenericSchema<string[]> = v.array(text, 'must be a list, such as ["a", "b"]');

/** A file's path. It refuses the secret that the file should hold. */
export const filePath: v.GenericSchema<string> = v.pipe(text, v.check((path) => !looksLikeSecret(path), NOT_A_SECRET));

/** `HOST:PORT`, read as an `Address`. */
export const address: v.GenericSchema<string | number, Address> = parsed(
  'must be HOST:PORT, such as "127.0.0.1:7400"',
  (value) => parseAddress(String(value)),
);

const URL_MESSAGE = 'must be a URL such as "https://hub.example.org:7443", or a list of them';
/** One HTTP or HTTPS URL, or several, always read as a list. */
export const urls: v.GenericSchema<string | string[], string[]> = v.pipe(
  v.union([v.string(), v.array(v.string())], URL_MESSAGE),
  v.transform((value) => [value].flat().map((url) => url.trim())),
  v.check(
    (list) => list.length > 0 && list.every((url) => /^https?:$/.test(URL.parse(url)?.protocol ?? "")),
    URL_MESSAGE,
  ),
);
