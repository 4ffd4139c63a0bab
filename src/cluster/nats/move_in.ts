// Takes in a single hub's messages with the ids that they have, so that nothing is delivered twice for the move.
import { StowlineError } from "../../base/errors.ts";
import { bytesOf, type Entry } from "./queues/entries.ts";
import { clusterFull } from "./connection/nats.ts";
import { ObjectDraft } from "./storage/objects.ts";
import { tokenOf } from "./options.ts";
import type { Seen, SeenRow } from "./inbox/seen.ts";
import type { PeerQueues } from "./queues/peer_queues.ts";
import { channelsInUse, MAX_LANES } from "./queues/state.ts";

/** A single hub's message on its way into the cluster. */
export interface MovedMessage extends Entry {
  readonly sequence: number;
  /** A large payload. */
  readonly chunks?: AsyncIterable<Uint8Array>;
}

/** Throws if a peer cannot have messages on all these channels. */
export function checkChannelsFit({ box }: PeerQueues, peer: string, channels: ReadonlySet<string>): void {
  if (channels.size <= MAX_LANES) return;
  throw new StowlineError(
    "invalid_request",
    `${peer} has messages on ${channels.size} channels in the ${box}, and a cluster allows ${MAX_LANES}. ` +
      "Take [cluster] out of the config, deliver or purge some, and move again.",
  );
}

/**
 * Stores one page of a lane's waiting messages, or of its dead letters. The hub deletes a page before it brings the
 * next, so the only one that can come twice is the last.
 */
export async function storeMovedPage(
  queues: PeerQueues,
  peer: string,
  channel: string,
  page: readonly MovedMessage[],
): Promise<void> {
  const { sealing, objects, room, lanes } = queues.storage;
  const name = tokenOf(sealing, "page", page[0]!.id);
  if ((await lanes.get(queues.keyOf(peer))).value?.moved === name) return;
  const largeBytes = page.reduce((sum, { chunks, size }) => sum + (chunks ? size : 0), 0);
  if (!await room.admit(bytesOf(page) + largeBytes)) throw clusterFull();
  const entries: MovedMessage[] = [];
  for (const moved of page) {
    const draft = new ObjectDraft(objects, `${queues.keyOf(peer)}.${tokenOf(sealing, "moved", moved.id)}`);
    for await (const chunk of moved.chunks ?? []) await draft.write(chunk);
    const large = moved.chunks && { name: draft.name, sha256: (await draft.finish()).sha256.toHex() };
    entries.push({ ...moved, large });
  }
  await queues.edit(peer, async (edit) => {
    const { state } = edit;
    if (state.moved === name) return;
    checkChannelsFit(queues, peer, channelsInUse(state).add(channel));
    const lane = edit.lane(channel);
    if (queues.box === "inbox") lane.total += entries.length;
    await edit.pushAgain(entries[0]!.failure ? lane.dead : lane.waiting, entries);
    state.moved = name;
  });
}

/**
 * Makes the cluster's sequences go on above the single hub's, since an agent compares them to know which ids it may
 * forget.
 */
export async function continueFrom(queues: PeerQueues, peer: string, nextSequence: number): Promise<void> {
  await queues.edit(peer, (edit) => {
    edit.changed = edit.state.nextPosition < nextSequence;
    edit.state.nextPosition = Math.max(edit.state.nextPosition, nextSequence);
    return Promise.resolve();
  });
}

/** Stores the ids that the single hub has received from a peer, so that repeats are still dropped. */
export async function storeMovedIds(
  queues: PeerQueues,
  seen: Seen,
  peer: string,
  rows: readonly SeenRow[],
): Promise<void> {
  await queues.edit(peer, async (edit) => {
    await seen.add(edit, rows);
    edit.changed = true;
  });
}
