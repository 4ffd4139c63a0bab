// The words for a store that is short of room, and for what it has given up.
import { plural } from "../base/text/text.ts";
import { formatSize } from "../base/text/units.ts";
import type { EarlyForgetting } from "../messages/forgotten_early.ts";
import type { ChannelRoom, RoomByKind, RoomUse } from "../messages/room_use.ts";
import { fault, notice, type Problem } from "./problem.ts";

const KINDS: Record<keyof RoomByKind, string> = {
  outbox: "messages in the outbox",
  inbox: "messages in the inbox",
  outcome_reports: "outcome reports that peers have not acknowledged",
  transfers: "large messages that have arrived in part",
  received_ids: "remembered message ids",
  idempotency_keys: "idempotency keys",
  history: "the history",
  acked_records: "records of delivered messages",
  audit_log: "the audit log",
  other: "the store's own tables and key-value data",
};

/** What takes most of the room, as a phrase such as "messages in the inbox (7 MiB)". */
export function largestUses(byKind: RoomByKind): string {
  const uses = Object.entries(KINDS).map(([kind, words]) => ({ words, bytes: byKind[kind as keyof RoomByKind] }))
    .sort((a, b) => b.bytes - a.bytes);
  return uses.filter(({ bytes }) => bytes >= uses[0]!.bytes / 10).slice(0, 3)
    .map(({ words, bytes }) => `${words} (${formatSize(bytes)})`).join(", ");
}

/** A store that turns new messages away, or is about to. `use` is called only then. */
export function fullStoreProblems(
  isNearlyFull: boolean,
  use: () => RoomUse,
  quotaKey = "storage.max_bytes",
): Problem[] {
  if (!isNearlyFull) return [];
  return [fault(
    "store_full",
    "The store is full, or nearly: new messages are refused until others leave, except on lanes that hold little. " +
      `Most of the room goes to ${largestUses(use().by_kind)}.`,
    `Clear what holds up the backlog, free some disk space, or raise ${quotaKey}.`,
  )];
}

/** Channels that have reached their own limit, or nearly. One that drops its oldest instead is reported for that. */
export function fullChannelProblems(channels: readonly ChannelRoom[]): Problem[] {
  return channels.filter(({ bytes, maxBytes }) => bytes >= 0.9 * maxBytes).map(({ box, channel, bytes, maxBytes }) =>
    fault(
      "channel_full",
      `Channel ${channel} holds ${formatSize(bytes)} in the ${box}, and its max_bytes is ${formatSize(maxBytes)}. ` +
        "It refuses new messages that do not fit.",
      `Clear what holds up its backlog, or run \`stowline channel update ${channel} --max-bytes SIZE\`.`,
      { box, channel },
    )
  );
}

/** Records that have given way to messages before their time. */
export function forgettingProblems(forgotten: readonly EarlyForgetting[]): Problem[] {
  return forgotten.map(({ what, count }) => {
    if (what === "history") {
      const cause = `To make room for live messages, the history has given up ${
        plural(count, "message")
      } early, the oldest first.`;
      return notice(
        "history_cut",
        cause,
        "To keep them for their whole time, give the store more room, or shorten keep.",
      );
    }
    if (what === "outcome_reports") {
      const cause = `This node has given up ${plural(count, "outcome report")}, because of damage or for lack of ` +
        "room. The messages that they were about show as unconfirmed at their senders.";
      return notice(
        "outcomes_lost",
        cause,
        "See whether a peer does not take its reports, or raise storage.max_bytes.",
      );
    }
    const records = what === "ids" ? plural(count, "received message id") : plural(count, "idempotency key");
    const cause = `To make room for messages, the store has forgotten ${records} early, the oldest first. ` +
      "A late repeat of one of those messages would be taken as new.";
    return notice("forgot_early", cause, "To keep them for their whole time, raise storage.max_bytes.");
  });
}
