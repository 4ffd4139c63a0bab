import type { ClaimedMessage, ClaimRequest, Inbox } from "../../messages/inbox/inbox.ts";
import type { MemoryShare } from "../server/memory_budget.ts";

/**
 * Claims no more than fits in the request's share of memory, where it stays until the consumer has read it. If messages
 * are ready and not even the first fits, it waits for room, or fails with 503 and has leased nothing.
 */
export async function claimWithin(memory: MemoryShare, inbox: Inbox, request: ClaimRequest): Promise<ClaimedMessage[]> {
  const noRoom = new AbortController();
  let heldBytes = memory.bytes;
  let refusedBytes = 0;
  const mayHold = (moreBytes: number): boolean => {
    const lackingBytes = heldBytes + moreBytes - memory.bytes;
    if (lackingBytes <= 0 || memory.tryTake(lackingBytes)) {
      heldBytes += moreBytes;
      return true;
    }
    refusedBytes = Math.max(refusedBytes, moreBytes);
    noRoom.abort(null);
    return false;
  };
  const signal = AbortSignal.any(request.signal ? [request.signal, noRoom.signal] : [noRoom.signal]);
  const messages = await inbox.claim({ ...request, mayHold, signal });
  if (messages.length > 0 || refusedBytes === 0) return messages;
  await memory.take(refusedBytes);
  return await inbox.claim({ ...request, mayHold, waitMs: 0 });
}
