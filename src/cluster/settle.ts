// What each outcome of a send does to its message: the same rules as a single hub's outbox.
import { backoffMs } from "../base/backoff.ts";
import type { Settlement } from "../base/delivery.ts";
import { gaveUp } from "./claims.ts";
import type { Edit } from "./edit.ts";
import type { Fate } from "./entries.ts";
import type { Ledger } from "./ledger.ts";
import type { Item } from "./reader.ts";
import type { Storage } from "./shelf.ts";
import { type Lane, type Mark, markOf, setMarks } from "./state.ts";
import { mapBounded } from "./turns.ts";

// A peer cannot park a channel for longer than this with one answer.
const MAX_RETRY_AFTER_MS = 3_600_000;
// These keep the document small. A message far from the head loses only its count of tries.
const MAX_MARKS = 12;
const MAX_REASON_LENGTH = 300;

/** The id, the sequence, when it was acked, the peer, the channel, the attempts, the size, and when it was queued. */
export type AckedRow = readonly [string, number, number, string, string, number, number, number];

export function ackedScope(id: string): string {
  return /^[0-9a-f]{8}/.exec(id)?.[0] ?? "other";
}

export async function settle(
  edit: Edit,
  lane: Lane,
  settlements: readonly Settlement[],
  storage: Storage,
  acked: Ledger<AckedRow>,
): Promise<void> {
  const [nowMs, jitter] = [storage.clock.wallMs(), storage.random()];
  const held = await edit.pick(lane.waiting, "position", settlements.map(({ sequence }) => sequence));
  const items = new Map(held.map((item) => [item.position, item]));
  const [accepted, letters, marks] = [[] as Item[], [] as [Item, Fate][], [] as [number, Mark][]];
  const acceptedLate = new Set<string>();
  for (const { id, sequence, outcome } of settlements) {
    const item = items.get(sequence);
    if (outcome.kind === "accepted") item ? accepted.push(item) : acceptedLate.add(id);
    if (!item || outcome.kind === "unanswered" || outcome.kind === "busy" || outcome.kind === "failed") {
      if (item) marks.push([item.ordinal, setBack(item, outcome)]);
      continue;
    }
    items.delete(sequence);
    if (outcome.kind === "accepted") continue;
    const attempts = (markOf(lane, item.ordinal).attempts ?? 0) + Number(outcome.kind === "rejected");
    const reason = outcome.reason || "The receiver rejected it, and gave no reason.";
    letters.push([item, { cause: outcome.kind, reason, attempts }]);
  }

  function setBack(item: Item, outcome: Settlement["outcome"]): Mark {
    const before = markOf(lane, item.ordinal);
    const mark = { ...before, sends: (before.sends ?? 0) + 1 };
    if (outcome.kind !== "busy" && outcome.kind !== "failed") return mark;
    const attempts = (mark.attempts ?? 0) + Number(outcome.kind === "failed");
    const reason = outcome.reason ||
      (outcome.kind === "busy" ? "The receiver is busy." : "The receiver asked for a retry, and gave no reason.");
    if (outcome.kind === "failed" && attempts >= storage.maxAttempts.outbox) {
      items.delete(item.position);
      letters.push([item, gaveUp(attempts, reason)]);
    } else lane.retries++;
    const delayMs = outcome.kind === "busy"
      ? Math.min(outcome.retryAfterMs, MAX_RETRY_AFTER_MS)
      : backoffMs(attempts, storage.backoff, () => jitter);
    return { ...mark, attempts, reason: reason.slice(0, MAX_REASON_LENGTH), until: nowMs + delayMs };
  }

  // Another hub, which did not know that they were in flight, may have taken them for expired.
  const buried: Item[] = [];
  for await (const dead of acceptedLate.size > 0 ? edit.scan(lane.dead) : []) {
    buried.push(...dead.filter(({ id }) => acceptedLate.has(id)));
  }
  const rows = [...accepted, ...buried].map(({ id, sequence, ordinal, fate, size, createdAt }): AckedRow => {
    const { attempts = 0 } = fate ?? markOf(lane, ordinal);
    return [id, sequence, nowMs, edit.state.peer, lane.channel, attempts + 1, size, createdAt];
  });
  await mapBounded(Map.groupBy(rows, ([id]) => ackedScope(id)), ([scope, rows]) => acked.add(scope, rows));
  lane.total += rows.length;
  setMarks(lane, marks);
  edit.changed ||= marks.length > 0;
  await edit.remove(lane, lane.waiting, accepted);
  await edit.remove(lane, lane.dead, buried);
  await edit.bury(lane, letters);
  lane.marks.splice(MAX_MARKS);
}
