const DURATION_UNITS = new Map([["ms", 1], ["s", 1000], ["m", 60_000], ["h", 3_600_000], ["d", 86_400_000]]);
const SIZE_UNITS = new Map([
  ["", 1],
  ["b", 1],
  ...["k", "m", "g", "t"].flatMap((prefix, index): [string, number][] => [
    [`${prefix}b`, 1000 ** (index + 1)],
    [`${prefix}ib`, 1024 ** (index + 1)],
  ]),
]);

export const DAY_MS = 86_400_000;
const MAX_DURATION_MS = 36_500 * DAY_MS;

/** Why a duration or a size can be read in two ways, and what to write. Undefined if it cannot. */
export function ambiguityOf(value: unknown): string | undefined {
  const text = typeof value === "string" ? value.trim() : "";
  // After hours, M can only be minutes.
  if (/^[^hH]*\d ?M(?![a-zA-Z])/.test(text)) {
    return "The unit M is ambiguous. Write m for minutes, 30d for a month, or MB for megabytes.";
  }
  return /\d ?[KMGT]i?b$/.test(text) ? "A small b may mean bits. Write B for bytes, as in MB." : undefined;
}

/** An error's message, with the reason added if the value was refused as ambiguous. */
export function withAmbiguity(message: string, value: unknown): string {
  const ambiguity = ambiguityOf(value);
  return ambiguity ? `${message} ${ambiguity}` : message;
}

/** An ambiguous value as release 0.1 read it, whose configs and stores may hold one: M is minutes, and b is bytes. */
export function asFirstReleased(value: string | number): string {
  return String(value).toLowerCase();
}

/**
 * The milliseconds in `250ms`, `30s`, `1.5h`, `1h30m` or `7d`; a bare number is seconds. Undefined for anything else,
 * and for the ambiguous `1M`.
 */
export function parseDuration(value: string | number): number | undefined {
  if (ambiguityOf(value)) return undefined;
  const text = String(value).trim().toLowerCase().replace(/^[\d.]+$/, "$&s");
  let totalMs = 0;
  let matched = 0;
  for (const [whole, amount, unit] of text.matchAll(/(\d+(?:\.\d+)?) ?(ms|s|m|h|d) ?/gy)) {
    totalMs += Number(amount) * DURATION_UNITS.get(unit!)!;
    matched += whole.length;
  }
  return matched > 0 && matched === text.length && totalMs <= MAX_DURATION_MS ? Math.round(totalMs) : undefined;
}

/** The bytes in `1048576`, `500MB` or `2GiB`. Undefined for anything else, and for the ambiguous `1Mb`. */
export function parseSize(value: string | number): number | undefined {
  if (ambiguityOf(value)) return undefined;
  const match = /^(\d+(?:\.\d+)?) ?([a-z]*)$/.exec(String(value).trim().toLowerCase());
  const bytes = Math.round(Number(match?.[1]) * (SIZE_UNITS.get(match?.[2] ?? "") ?? NaN));
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

/** A duration for people, rounded in its largest unit: `250ms`, `1.5h`. */
export function formatDuration(durationMs: number): string {
  const [unit, unitMs] = [...DURATION_UNITS].findLast(([, unitMs]) => durationMs >= unitMs) ?? ["ms", 1];
  return `${Number((durationMs / unitMs).toFixed(unitMs > 1 ? 1 : 0))}${unit}`;
}

/** A size for people, rounded in binary units: `512 B`, `1.5 MiB`. */
export function formatSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** A duration as it could be typed, in the largest unit that loses nothing. */
export function exactDuration(durationMs: number): string {
  const [unit, unitMs] = [...DURATION_UNITS].findLast(([, unitMs]) => durationMs % unitMs === 0) ?? ["ms", 1];
  return `${durationMs / unitMs}${unit}`;
}

/** A size as it could be typed, in the largest unit that loses nothing. */
export function exactSize(bytes: number): string {
  const [unit, unitBytes] = [...SIZE_UNITS].findLast(([, unitBytes]) => bytes % unitBytes === 0) ?? ["b", 1];
  return `${bytes / unitBytes}${unit.toUpperCase().replace("I", "i")}`;
}

/** A calendar time in ISO 8601, in UTC. */
export function isoTime(wallMs: number): string {
  return new Date(wallMs).toISOString();
}
