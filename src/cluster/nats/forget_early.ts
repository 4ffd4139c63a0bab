// Records of finished work give way to live messages, as they do on a single hub.
import { MIB } from "../../base/bytes/bytes.ts";
import type { ClusterInbox } from "./inbox/inbox.ts";
import { isReleased } from "./inbox/seen.ts";
import type { ClusterOutbox } from "./outbox/outbox.ts";
import type { ClusterStorage } from "./queues/peer_queues.ts";

/** The index may take this share of the room. Beyond that, it is cut to half of it. */
const INDEX_SHARE = 1 / 4;
/** Forgetting less than this would free nothing worth having. */
const MIN_INDEX_BYTES = MIB;

/**
 * If the index takes too much of the room, removes the oldest records of acked messages, and then the oldest ids that
 * their senders no longer hold. Returns how many pages it removed, or undefined if there was no need.
 */
export async function forgetEarly(
  { nats, index, lanes, room, reserve, log }: ClusterStorage,
  outbox: ClusterOutbox,
  inbox: ClusterInbox,
): Promise<number | undefined> {
  const { usedBytes, indexBytes, maxBytes } = await room.measure();
  if (indexBytes <= MIN_INDEX_BYTES) return undefined;
  const roomBytes = await reserve.isHeld() ? maxBytes : Math.min(usedBytes, maxBytes);
  if (indexBytes <= roomBytes * INDEX_SHARE) return undefined;
  let excessBytes = indexBytes - roomBytes * INDEX_SHARE / 2;
  const removed = { acked_pages: 0, seen_pages: 0 };
  for await (const { revision, bytes } of outbox.acked.pages()) {
    if (excessBytes <= 0) break;
    await nats.remove(index.stream, revision);
    excessBytes -= bytes;
    removed.acked_pages++;
  }
  await inbox.seen.saveReleases();
  await lanes.sync();
  for await (const { scope, revision, bytes, rows } of inbox.seen.idPages.pages()) {
    if (excessBytes <= 0) break;
    if (!rows.every((row) => isReleased(lanes.value(scope), row))) continue;
    await nats.remove(index.stream, revision);
    excessBytes -= bytes;
    removed.seen_pages++;
  }
  const total = removed.acked_pages + removed.seen_pages;
  if (total > 0) log.warn("forgot ids early to make room; raise cluster.max_bytes or the limits of NATS", removed);
  return total;
}
