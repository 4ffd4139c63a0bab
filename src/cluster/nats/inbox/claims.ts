// The same rules as a single hub's inbox, on one peer's document.
import { decodeContent } from "../../../base/message/content.ts";
import type { ClaimedMessage, Nack } from "../../../messages/inbox/inbox.ts";
import type { QueueEdit } from "../queues/edit.ts";
import type { DeadLetterInfo } from "../queues/entries.ts";
import type { QueuedMessage } from "../queues/reader.ts";
import { whyUndeliverable } from "../queues/peer_queues.ts";
import { type DeliveryState, markOf, setMarks, type StoredLane } from "../queues/state.ts";

// A consumer that dies on one message of a batch fails them all. Handing the first out alone finds the real culprit.
const ALONE_AFTER_ATTEMPTS = 3;
const MAX_DEAD_LETTERS_AT_ONCE = 2000;
const LEASE_RAN_OUT = "Its lease ran out before the consumer acknowledged it.";
const RECEIPT = /^([0-9a-f]{32})\.(\d{1,4})\.(\d{1,15})\.([0-9a-f]+)$/;

/** How much one claim may take from a lane, and on what lease. */
export interface ClaimAllowance {
  readonly max: number;
  readonly maxBytes: number;
  readonly token: string;
  readonly nowMs: number;
  readonly leaseMs: number;
  readonly maxAttempts: number;
}

/** What a receipt names: the peer's document, the lane's index, the message and the claim. */
export interface ParsedReceipt {
  readonly key: string;
  readonly lane: number;
  readonly ordinal: number;
  readonly token: string;
}

/** Reads a receipt. Undefined if it is not one of a cluster's. */
export function parseReceipt(text: string): ParsedReceipt | undefined {
  const [, peer, lane, ordinal, token] = RECEIPT.exec(text) ?? [];
  return token ? { key: `inbox.${peer}`, lane: Number(lane), ordinal: Number(ordinal), token } : undefined;
}

/** When the lane's first message may be claimed. Never, if there is none. */
export function freeAt(lane: StoredLane): number {
  const head = lane.waiting.held[0]?.[0];
  return head === undefined ? Infinity : markOf(lane, head).until ?? 0;
}

/** Leases a lane's first messages, and makes dead letters of those that cannot be handed out. */
export async function claimFrom(
  edit: QueueEdit,
  lane: StoredLane,
  allowance: ClaimAllowance,
): Promise<ClaimedMessage[]> {
  const { token, nowMs, maxAttempts } = allowance;
  const claimed: ClaimedMessage[] = [];
  const marks: [number, DeliveryState][] = [];
  const deadLetters: [QueuedMessage, DeadLetterInfo][] = [];
  const receiptStart = `${edit.key.split(".")[1]}.${edit.state.lanes.indexOf(lane)}`;
  let bytes = 0;
  scanning: for await (const items of edit.scan(lane.waiting)) {
    for (const item of items) {
      const mark = markOf(lane, item.ordinal);
      if ((mark.until ?? 0) > nowMs) break scanning;
      const ranOut = claimed.length === 0 && mark.leased;
      const attempts = (mark.attempts ?? 0) + Number(ranOut ?? 0);
      const failure = ranOut && attempts >= maxAttempts
        ? gaveUp(attempts, LEASE_RAN_OUT)
        : whyUndeliverable(lane, item, nowMs);
      if (failure) {
        deadLetters.push([item, failure]);
        if (deadLetters.length >= MAX_DEAD_LETTERS_AT_ONCE) break scanning;
        continue;
      }
      const { payload, ...heading } = decodeContent(item.content);
      const { id, sequence, size, ordinal, large } = item;
      claimed.push({
        receipt: `${receiptStart}.${ordinal}.${token}`,
        id,
        from: edit.state.peer,
        channel: lane.channel,
        sequence,
        attempt: attempts + 1,
        heading,
        size,
        payload: large ? undefined : payload,
      });
      marks.push([ordinal, { attempts, token, leased: true, until: nowMs + allowance.leaseMs }]);
      bytes += item.content.length;
      const alone = attempts >= Math.min(ALONE_AFTER_ATTEMPTS, Math.max(1, maxAttempts - 1));
      if (alone || claimed.length >= allowance.max || bytes >= allowance.maxBytes) break scanning;
    }
  }
  setMarks(lane, marks);
  edit.changed ||= marks.length > 0;
  await edit.deadLetter(lane, deadLetters);
  return claimed;
}

/** Applies a consumer's nack: frees the messages for another claim, or makes them dead letters. */
export async function giveBack(
  edit: QueueEdit,
  lane: StoredLane,
  items: readonly QueuedMessage[],
  nack: Nack,
  { nowMs, maxAttempts }: Pick<ClaimAllowance, "nowMs" | "maxAttempts">,
): Promise<void> {
  const reason = nack.reason || "The consumer gave it back.";
  const deadLetters: [QueuedMessage, DeadLetterInfo][] = [];
  const marks = items.map((item): [number, DeliveryState] => {
    // Only a lane's first message is blamed: the consumer may never have got to those behind it.
    const blamed = nack.deadLetter || (nack.retryAfterMs === undefined && item.ordinal === lane.waiting.held[0]![0]);
    const attempts = (markOf(lane, item.ordinal).attempts ?? 0) + Number(blamed);
    if (nack.deadLetter) deadLetters.push([item, { cause: "rejected", reason, attempts }]);
    else if (blamed && attempts >= maxAttempts) deadLetters.push([item, gaveUp(attempts, reason)]);
    return [item.ordinal, { attempts, until: nack.retryAfterMs ? nowMs + nack.retryAfterMs : 0 }];
  });
  setMarks(lane, marks);
  await edit.deadLetter(lane, deadLetters);
}

/** The reason of a message that has used up its attempts. */
export function gaveUp(attempts: number, reason: string): DeadLetterInfo {
  return { cause: "attempts", reason: `Gave up after ${attempts} attempts: ${reason}`, attempts };
}
