// What each peer has delivered. Ids are kept as ranges where the sender allows it, and one by one otherwise.
import type { MessageLabel } from "../../base/message/delivery.ts";
import { hasStamp, seriesOf } from "../../base/message/message_id.ts";
import type { Reader, Transaction } from "../../store/sql.ts";
import { listedIdPages, listIds, positionGiven, type SeenId, withoutListedIds } from "./seen_ids.ts";
import { newestIds, SeenRanges } from "./seen_ranges.ts";

/** True if this peer's message has come before. `lane` is undefined if its channel has never had one. */
export function hasSeen(
  reader: Reader,
  peer: string,
  lane: number | undefined,
  message: MessageLabel | string,
): boolean {
  const label = typeof message === "string" ? { id: message, sequence: 0 } : message;
  if (lane !== undefined && new SeenRanges(reader, lane).verdictOn(label) === "repeat") return true;
  return positionGiven(reader, peer, label.id) !== undefined;
}

/** True if the message that a sender names as `after` is in. It is asked for nearly every batch. */
export function isIn(reader: Reader, peer: string, lane: number | undefined, after: string): boolean {
  if (lane !== undefined && new SeenRanges(reader, lane).covers(after)) return true;
  return positionGiven(reader, peer, after) !== undefined;
}

/**
 * Those of these messages, whose ids are valid, that this peer has not delivered before, each once. One that cannot
 * join a range comes back without its `previous`.
 */
export function newAmong<T extends MessageLabel>(
  reader: Reader,
  peer: string,
  lane: number | undefined,
  messages: readonly T[],
): readonly T[] {
  const ranges = lane === undefined ? undefined : new SeenRanges(reader, lane);
  const unknown: T[] = [];
  let checkedSeries: string | undefined;
  for (const message of messages) {
    const verdict = ranges?.verdictOn(message) ?? "unknown";
    if (verdict === "repeat") continue;
    const series = message.previous === undefined ? undefined : seriesOf(message);
    const mayJoin = verdict === "unknown" && series !== undefined && (series === checkedSeries || hasStamp(series));
    if (mayJoin) checkedSeries = series;
    unknown.push(mayJoin || message.previous === undefined ? message : { ...message, previous: undefined });
  }
  return withoutListedIds(reader, peer, unknown);
}

/** Lists the ids that no range holds, among a lane's new messages, whose rows start at `position`. */
export function listUnchained(
  tx: Transaction,
  peer: string,
  messages: readonly MessageLabel[],
  position: number,
): void {
  let start = 0;
  for (let end = 0; end <= messages.length; end++) {
    if (end < messages.length && messages[end]!.previous === undefined) continue;
    if (end > start) listIds(tx, peer, position + start, position + end - 1);
    start = end + 1;
  }
}

/** Every whole id that is remembered, a few thousand at a time. */
export function* seenPages(reader: Reader): Generator<SeenId[]> {
  yield* listedIdPages(reader);
  yield* newestIds(reader);
}
