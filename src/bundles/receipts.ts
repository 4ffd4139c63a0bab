import { ACCEPTED, type Settlement } from "../base/message/delivery.ts";
import { isOwnChannel } from "../base/message/own_channels.ts";
import type { BundleReceipt } from "../messages/inbox/bundle_receipts.ts";
import type { BundleRoute } from "./route.ts";

/** Settles the messages that the receipts were issued for, and no others. Returns how many, by outcome. */
export async function applyReceipts(
  route: BundleRoute,
  receipts: readonly BundleReceipt[],
): Promise<{ acked: number; deadLetters: number }> {
  const { outbox, peer } = route;
  const reader = outbox.readerFor(peer);
  const held = [];
  for (const receipt of receipts) {
    // By its id and never by its sequence, which a restored store gives out again.
    const message = await outbox.find(receipt.id, peer);
    if (message?.peer !== peer || message.status === "acked") continue;
    // A cluster sends a replayed message under a new sequence. The peer's word for which one is not enough.
    const moved = receipt.sequence !== message.sequence &&
      (await reader.read(message.channel, receipt.sequence - 1, 1, 0)).messages[0];
    const sequence = moved && moved.id === message.id ? moved.sequence : message.sequence;
    held.push({ ...message, sequence, rejection: receipt.rejection });
  }

  const counts = { acked: 0, deadLetters: 0 };
  for (const [channel, messages] of Map.groupBy(held, (message) => message.channel)) {
    const replays = (await reader.channels()).find((lane) => lane.channel === channel)?.replays;
    const settlements = messages.flatMap(({ id, sequence, status, rejection }): Settlement[] => {
      // That the peer has a message stays true, even of one that has expired here since.
      if (!rejection) return [{ id, sequence, outcome: ACCEPTED }];
      const stands = status !== "dead_letter" && rejection.replays === replays &&
        route.receipts.wrote(rejection.bundle);
      return stands ? [{ id, sequence, outcome: { kind: "rejected", reason: rejection.reason } }] : [];
    });
    if (settlements.length > 0) await reader.settle(channel, settlements);
    if (isOwnChannel(channel)) continue;
    for (const { outcome } of settlements) counts[outcome === ACCEPTED ? "acked" : "deadLetters"]++;
  }
  return counts;
}
