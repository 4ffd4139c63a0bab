// Removes what is no longer needed, and what a hub that died has left half done. Any hub may, at any time.
import { DAY_MS } from "../../base/text/units.ts";
import type { ClusterInbox } from "./inbox/inbox.ts";
import { JOURNAL_KEY } from "./storage/journal.ts";
import { KEEP_MS } from "./storage/id_pages.ts";
import type { ClusterOutbox } from "./outbox/outbox.ts";
import { QueueReader } from "./queues/reader.ts";
import { mayForget } from "./inbox/seen.ts";
import type { ClusterStorage } from "./queues/peer_queues.ts";
import { heldFrom, type Queue } from "./queues/state.ts";
import { objectBucket, objectStream } from "./connection/streams.ts";

/** No write takes nearly this long between storing a blob and naming it. */
const DRAFT_LIFE_MS = DAY_MS;
const MAX_OWNERS_KEPT = 1000;

/**
 * Makes one pass over the streams, and returns how many records it removed. `nowMs` is by the servers' calendar, like
 * the times that it is compared with.
 */
export async function sweep(
  storage: ClusterStorage,
  outbox: ClusterOutbox,
  inbox: ClusterInbox,
  nowMs: number,
): Promise<number> {
  const { nats, index, lanes } = storage;
  let removed = 0;
  // By sequence, so that a page that has been written since is left alone.
  const remove = async (stream: string, seq: number): Promise<void> => {
    await nats.remove(stream, seq);
    removed++;
  };
  const pending = await outbox.journal.pending();
  await lanes.sync();
  if (!pending) await sweepBlobs(storage, nowMs, remove);
  if (!pending) await sweepObjects(storage, nowMs, remove);

  for await (const { scope, revision, writtenAt, rows } of inbox.seen.idPages.pages()) {
    if (writtenAt > nowMs - KEEP_MS) break;
    if (rows.every((row) => mayForget(lanes.value(scope), row, nowMs))) await remove(index.stream, revision);
  }
  for await (const { revision, writtenAt } of outbox.acked.pages()) {
    if (writtenAt > nowMs - KEEP_MS) break;
    await remove(index.stream, revision);
  }
  for await (const { subject, seq, data, time } of nats.walk(index.stream, `${index.prefix}key.>`)) {
    if (time.getTime() > nowMs - KEEP_MS) break;
    const { value } = await outbox.journal.keys.decode(subject.slice(index.prefix.length), seq, data);
    const state = value && outbox.queues.state(value.peer);
    if (!state || value.sequence < heldFrom(state)) await remove(index.stream, seq);
  }
  return removed;
}

type Remove = (stream: string, seq: number) => Promise<void>;

async function sweepBlobs(storage: ClusterStorage, nowMs: number, remove: Remove): Promise<void> {
  const { nats, blobs } = storage;
  const named = namedBy(storage, async function* (reader, queue) {
    for await (const { blob } of reader.live(queue)) yield* blob;
  });
  for await (const { subject, seq, time } of nats.walk(blobs.stream, `${blobs.prefix}>`)) {
    if (time.getTime() > nowMs - DRAFT_LIFE_MS) break;
    const owner = subject.slice(blobs.prefix.length);
    if (owner === JOURNAL_KEY || !await named(owner, seq)) await remove(blobs.stream, seq);
  }
}

async function sweepObjects(storage: ClusterStorage, nowMs: number, remove: Remove): Promise<void> {
  const { nats, objects, name } = storage;
  const named = namedBy(storage, async function* (reader, queue) {
    for await (const items of reader.scan(queue, ({ hasLarge }) => !!hasLarge)) {
      yield* items.flatMap(({ large }) => large?.name ?? []);
    }
  });
  const stream = objectStream(name);
  const prefix = `$O.${objectBucket(name)}.`;
  const { state } = await nats.call(({ manager }) => manager.streams.info(stream, { subjects_filter: `${prefix}C.>` }));
  const strays = new Set(Object.keys(state.subjects ?? {}));
  for await (const stored of nats.walk(stream, `${prefix}M.>`)) {
    const object = stored.json<{ name: string; nuid: string; deleted?: boolean }>();
    const [box, peer, payload] = object.name.split(".");
    if (!object.deleted) strays.delete(`${prefix}C.${object.nuid}`);
    if (stored.time.getTime() > nowMs - KEEP_MS) continue;
    if (object.deleted) await remove(stream, stored.seq);
    else if (!await named(`${box}.${peer}`, `${box}.${peer}.${payload}`)) await objects.remove(object.name);
  }
  // The chunks of an object whose writer died before it had named them.
  for (const subject of strays) {
    for await (const { seq, time } of nats.walk(stream, subject)) {
      if (time.getTime() < nowMs - KEEP_MS) await remove(stream, seq);
    }
  }
}

/** Tells whether a peer's document names something. In doubt, it does. */
function namedBy<T>(
  { lanes, blobs }: ClusterStorage,
  list: (reader: QueueReader, queue: Queue) => AsyncIterable<T>,
): (owner: string, thing: T) => Promise<boolean> {
  const owners = new Map<string, Set<T> | undefined>();
  const read = async (owner: string): Promise<Set<T> | undefined> => {
    const { value } = await lanes.get(owner);
    const things = new Set<T>();
    const reader = new QueueReader(blobs, owner);
    for (const queue of value?.lanes.flatMap(({ waiting, dead }) => [waiting, dead]) ?? []) {
      for await (const thing of list(reader, queue)) things.add(thing);
    }
    return reader.missed.size > 0 ? undefined : things;
  };
  return async (owner, thing) => {
    if (owners.size >= MAX_OWNERS_KEPT) owners.clear();
    if (!owners.has(owner)) owners.set(owner, await read(owner));
    return owners.get(owner)?.has(thing) ?? true;
  };
}
