// What each outcome of a send does to its message: the same rules as a single hub's outbox.
import { backoffMs } from "../../../base/time/backoff.ts";
import type { Outcome, Settlement } from "../../../base/message/delivery.ts";
import { gaveUp } from "../inbox/claims.ts";
import type { QueueEdit } from "../queues/edit.ts";
import type { DeadLetterInfo } from "../queues/entries.ts";
import type { IdPages } from "../storage/id_pages.ts";
import { isLost, type QueuedMessage } from "../queues/reader.ts";
import type { ClusterStorage } from "../queues/peer_queues.ts";
import { type DeliveryState, markOf, setMarks, type StoredLane } from "../queues/state.ts";
import { mapBounded } from "../connection/concurrency.ts";

// A peer cannot park a channel for longer than this with one answer.
const MAX_RETRY_AFTER_MS = 3_600_000;
// These keep the document small. A message far from the head loses only its count of tries.
const MAX_MARKS = 12;
const MAX_REASON_LENGTH = 300;

/** The id, the sequence, when it was acked, the peer, the channel, the attempts, the size, and when it was queued. */
export type AckedRow = readonly [string, number, number, string, string, number, number, number];

/** The group of id pages that has an acked id: the peer's tag, with which the id starts. */
export function ackedScope(id: string): string {
  return /^[0-9a-f]{8}/.exec(id)?.[0] ?? "other";
}

/** Applies the peer's answers to one lane, and remembers the ids that were acked. */
export async function settle(
  edit: QueueEdit,
  lane: StoredLane,
  settlements: readonly Settlement[],
  storage: ClusterStorage,
  acked: IdPages<AckedRow>,
): Promise<void> {
  const nowMs = storage.clock.wallMs();
  const jitter = storage.random();
  const held = await edit.pick(lane.waiting, "position", settlements.map(({ sequence }) => sequence));
  const items = new Map(held.map((item) => [item.position, item]));
  const accepted: QueuedMessage[] = [];
  const deadLetters: [QueuedMessage, DeadLetterInfo][] = [];
  const marks: [number, DeliveryState][] = [];
  const acceptedLate = new Set<string>();
  for (const { id, sequence, outcome } of settlements) {
    const there = items.get(sequence);
    // After a restore of NATS, the position can be another message's.
    const item = there && (there.id === id || isLost(there)) ? there : undefined;
    if (outcome.kind === "accepted") {
      if (item) accepted.push(item);
      else acceptedLate.add(id);
    } else if (item) {
      const result = afterFailure(markOf(lane, item.ordinal), outcome, storage, nowMs, jitter);
      if (!("cause" in result)) {
        marks.push([item.ordinal, result]);
        if (outcome.kind !== "unanswered") lane.retries++;
        continue;
      }
      deadLetters.push([item, result]);
    }
    if (item) items.delete(sequence);
  }

  // Another hub, which did not know that they were in flight, may have taken them for expired.
  const deadButAccepted: QueuedMessage[] = [];
  for await (const dead of acceptedLate.size > 0 ? edit.scan(lane.dead) : []) {
    deadButAccepted.push(...dead.filter(({ id }) => acceptedLate.has(id)));
  }
  const rows = [...accepted, ...deadButAccepted].map(
    ({ id, sequence, ordinal, failure, size, createdAt }): AckedRow => {
      const { attempts = 0 } = failure ?? markOf(lane, ordinal);
      return [id, sequence, nowMs, edit.state.peer, lane.channel, attempts + 1, size, createdAt];
    },
  );
  await mapBounded(Map.groupBy(rows, ([id]) => ackedScope(id)), ([scope, rows]) => acked.add(scope, rows));
  lane.total += rows.length;
  setMarks(lane, marks);
  edit.changed ||= marks.length > 0;
  await edit.remove(lane, lane.waiting, accepted);
  await edit.remove(lane, lane.dead, deadButAccepted);
  await edit.deadLetter(lane, deadLetters);
  lane.marks.splice(MAX_MARKS);
}

/**
 * A message's next state after a send that was not accepted. One `jitter` serves all, so that neighbours keep sharing a
 * mark.
 */
function afterFailure(
  before: DeliveryState,
  outcome: Exclude<Outcome, { kind: "accepted" }>,
  { maxAttempts, backoff }: ClusterStorage,
  nowMs: number,
  jitter: number,
): DeliveryState | DeadLetterInfo {
  const sends = (before.sends ?? 0) + 1;
  const attempts = (before.attempts ?? 0) + Number(outcome.kind === "failed" || outcome.kind === "rejected");
  const retryIn = (delayMs: number, reason: string): DeliveryState => ({
    sends,
    attempts,
    reason: reason.slice(0, MAX_REASON_LENGTH),
    until: nowMs + delayMs,
    at: nowMs,
  });
  if (outcome.kind === "unanswered") return { ...before, sends };
  const reason = outcome.reason || "The receiver gave no reason.";
  if (outcome.kind === "busy") return retryIn(Math.min(outcome.retryAfterMs, MAX_RETRY_AFTER_MS), reason);
  if (outcome.kind !== "failed") return { cause: outcome.kind, reason, attempts };
  if (attempts >= maxAttempts.outbox) return gaveUp(attempts, reason);
  return retryIn(backoffMs(attempts, backoff, () => jitter), reason);
}
