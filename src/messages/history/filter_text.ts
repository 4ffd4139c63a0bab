// A filter as people write it, which is the same on the command line, in the API and in the console.
import { StowlineError } from "../../base/errors.ts";
import { quote } from "../../base/text/text.ts";
import { parseDuration, withAmbiguity } from "../../base/text/units.ts";
import type { HistoryBox, HistoryFilter } from "./history.ts";

const TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d:?\d\d)?)?$/i;

/** The word for each box in a listing and in a filter. */
export const DIRECTIONS = { outbox: "sent", inbox: "received" } as const satisfies Record<HistoryBox, string>;

/** The fields of a filter. One that is null is absent. */
export type FilterText =
  & Partial<
    Record<"channel" | "from" | "to" | "direction" | "type" | "correlation_id" | "since" | "until", string | null>
  >
  & { readonly ids?: readonly string[] | null; readonly metadata?: Readonly<Record<string, string>> | null };

/** Reads a filter. Throws `invalid_request` for a field that is wrong, or empty, which would widen a purge. */
export function parseFilter(text: FilterText, nowMs: number): HistoryFilter {
  for (const [name, value] of Object.entries(text)) {
    if (value === "") throw invalid(`The filter ${name} is empty. Give it a value, or leave it out.`);
  }
  const { from, to, since, until, metadata } = text;
  return {
    ids: text.ids ?? undefined,
    box: boxOf(text),
    peer: from ?? to ?? undefined,
    channel: text.channel ?? undefined,
    type: text.type ?? undefined,
    correlationId: text.correlation_id ?? undefined,
    metadata: metadata && Object.keys(metadata).length > 0 ? metadata : undefined,
    sinceMs: since ? parseTime("since", since, nowMs) : undefined,
    untilMs: until ? parseTime("until", until, nowMs) : undefined,
  };
}

/** The metadata in texts of the form `KEY=VALUE`. */
export function parseMetadata(pairs: readonly string[]): Record<string, string> {
  const metadata = new Map<string, string>();
  for (const pair of pairs) {
    const equals = pair.indexOf("=");
    if (equals < 1) throw invalid("Write a metadata filter as KEY=VALUE, such as control_id=MSG0077.");
    const key = pair.slice(0, equals);
    if (metadata.has(key)) throw invalid(`The metadata key ${quote(key)} was given twice. A message has one value.`);
    metadata.set(key, pair.slice(equals + 1));
  }
  return Object.fromEntries(metadata);
}

/** Whether a filter lets every message pass. */
export function isUnfiltered(filter: HistoryFilter): boolean {
  return Object.values(filter).every((value) => value === undefined);
}

function boxOf({ from, to, direction }: FilterText): HistoryBox | undefined {
  const boxes = new Set<HistoryBox>();
  if (from) boxes.add("inbox");
  if (to) boxes.add("outbox");
  if (direction) {
    if (direction !== DIRECTIONS.inbox && direction !== DIRECTIONS.outbox) {
      throw invalid(`${quote(direction)} is not a direction. Use sent or received.`);
    }
    boxes.add(direction === DIRECTIONS.inbox ? "inbox" : "outbox");
  }
  if (boxes.size > 1) {
    throw invalid("A message was either sent to a peer or received from one. Filter by one of the two.");
  }
  return [...boxes][0];
}

/** A date or a time, in UTC unless it names an offset, or a duration back from now. */
function parseTime(name: string, text: string, nowMs: number): number {
  const [, date, time = "00:00", zone = "Z"] = TIME.exec(text.trim()) ?? [];
  if (date) {
    const timeMs = Date.parse(`${date}T${time}${zone.toUpperCase()}`);
    // The parser would take 30 February as a day in March.
    if (!Number.isNaN(timeMs) && new Date(date).toISOString().startsWith(date)) return timeMs;
  }
  // A bare number could be a year, or seconds since 1970.
  const agoMs = /[a-z]/i.test(text) ? parseDuration(text) : undefined;
  if (agoMs !== undefined) return nowMs - agoMs;
  const advice = "Write a time such as 2026-03-01 or 2026-03-01T08:30:00Z, or an age such as 2h.";
  throw invalid(withAmbiguity(`${quote(text)} is not a time for ${name}. ${advice}`, text));
}

function invalid(message: string): StowlineError {
  return new StowlineError("invalid_request", message);
}
