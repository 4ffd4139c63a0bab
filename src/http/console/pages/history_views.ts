// What the pages of the message browser share.
import { parseFilter, parseMetadata } from "../../../messages/history/filter_text.ts";
import type { HistoryFilter, HistoryStatus, KeptMessage } from "../../../messages/history/history.ts";
import { link } from "../format.ts";
import type { Tone } from "../parts.ts";

const SEARCH_FIELDS = [
  "id",
  "meta",
  "correlation_id",
  "type",
  "peer",
  "channel",
  "direction",
  "since",
  "until",
] as const;

/** The fields of the search form that were filled in. */
export type HistoryQuery = Partial<Record<(typeof SEARCH_FIELDS)[number], string>>;

/** How each status of a kept message is shown. */
export const KEPT_STATUSES: Record<HistoryStatus, { label: string; tone: Tone; meaning: string }> = {
  acknowledged: { label: "Delivered", tone: "good", meaning: "The other node has confirmed that it is on its disk." },
  consumed: { label: "Consumed", tone: "good", meaning: "Each of its consumers has taken it." },
  waiting: { label: "Waiting", tone: "warn", meaning: "Its last try did not work, or a consumer has yet to take it." },
  dead_letter: { label: "Dead letter", tone: "bad", meaning: "It was set aside. The timeline says why." },
  purged: { label: "Purged", tone: "quiet", meaning: "An operator removed it before a consumer took it." },
};

/** The search that a page's address holds. */
export function searchOf(query: URLSearchParams): HistoryQuery {
  return Object.fromEntries(SEARCH_FIELDS.map((name) => [name, query.get(name)?.trim()]).filter(([, value]) => value));
}

/** The filter of a search. Throws `invalid_request` for a field that cannot be read. */
export function filterOfSearch({ id, meta, peer, ...fields }: HistoryQuery, nowMs: number): HistoryFilter {
  const metadata = parseMetadata(meta ? [meta] : []);
  return { ...parseFilter({ ...fields, metadata, ids: id ? [id] : undefined }, nowMs), peer };
}

/** The search that finds exactly this message. */
export function searchFor({ id, peer, box }: KeptMessage): HistoryQuery {
  return { id, peer, direction: box === "inbox" ? "received" : "sent" };
}

/** The address of a kept message's page. */
export function keptLink(message: KeptMessage): string {
  return link("/history/message", searchFor(message));
}
