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

/**
 * The milliseconds in `250ms`, `30s`, `1.5h`, `1h30m` or `7d`; a bare number is seconds. Undefined for anything else.
 */
export function parseDuration(value: string | number): number | undefined {
  const text = String(value).trim().toLowerCase().replace(/^[\d.]+$/, "$&s");
  let totalMs = 0;
  let matched = 0;
  for (const [whole, amount, unit] of text.matchAll(/(\d+(?:\.\d+)?) ?(ms|s|m|h|d) ?/gy)) {
    totalMs += Number(amount) * DURATION_UNITS.get(unit!)!;
    matched += whole.length;
  }
  return matched > 0 && matched === text.length && totalMs <= MAX_DURATION_MS ? Math.round(totalMs) : undefined;
}

/** The bytes in `1048576`, `500MB` or `2GiB`. Undefined for anything else. */
export function parseSize(value: string | number): number | undefined {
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

/** A calendar time in ISO 8601, in UTC. */
export function isoTime(wallMs: number): string {
  return new Date(wallMs).toISOString();
}
