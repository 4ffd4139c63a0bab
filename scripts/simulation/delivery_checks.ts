// What has to hold for each message that a consumer gets.
import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { replayedIdOf } from "../../src/base/message/replay.ts";
import type { ClaimedMessage } from "../../src/messages/inbox/inbox.ts";
import { type Accepted, keyOf } from "./accepted.ts";
import type { Expectations } from "./expectations.ts";

/** Promises 3 and 4, for a message that the consumer has acked. It is then noted as consumed. */
export function checkConsumed(
  expectations: Expectations,
  message: ClaimedMessage,
  payload: Uint8Array,
  consumer: string | undefined,
): void {
  const { id, channel, sequence, heading } = message;
  const replayedId = replayedIdOf(heading);
  if (replayedId) return checkReplayed(expectations, replayedId, payload, consumer);
  const { tally } = expectations.world;
  const { ids, lastPlaces } = expectations.consumed;
  const accepted = expectations.accepted.get(id);
  assert(accepted, `${id} arrived, but was never accepted.`);
  assert(!ids.has(keyOf(id, consumer)), `Promise 3: ${id} came into the inbox twice.`);
  assert(expectations.consumersOf(channel).includes(consumer), `${id} went to a claim that it was not for.`);
  const isIntact = channel === accepted.channel && sequence === accepted.sequence &&
    crc32(payload) === accepted.checksum;
  assert(isIntact, `${id} changed on the way.`);
  ids.add(keyOf(id, consumer));
  expectations.everConsumed.add(keyOf(id, consumer));
  if (consumer !== undefined) tally.count("copy delivered");
  if (mayComeLate(expectations, accepted)) return;
  if (accepted.place > (lastPlaces.get(keyOf(channel, consumer)) ?? 0)) {
    lastPlaces.set(keyOf(channel, consumer), accepted.place);
    return;
  }
  const isUnordered = expectations.to.run.services.channels.get(channel)?.ordered === false;
  assert(isUnordered, `Promise 4: ${id} came after a later message on ${channel}.`);
  tally.count("passed in an unordered channel");
}

function checkReplayed(
  expectations: Expectations,
  id: string,
  payload: Uint8Array,
  consumer: string | undefined,
): void {
  assert(expectations.replaysDue.delete(keyOf(id, consumer)), `History: a replay of ${id} came that was not due.`);
  assert(crc32(payload) === expectations.accepted.get(id)!.checksum, `History: the replay of ${id} differs from it.`);
  expectations.world.tally.count("replay delivered");
}

/** A message that its sender has given up can still turn up, from a backup or in a bundle that was on its way. */
function mayComeLate(expectations: Expectations, accepted: Accepted): boolean {
  const { channel, excuses } = accepted;
  if (excuses.has("resend held up") && expectations.from.run.services.channels.get(channel)?.keep_ms) return true;
  // A restored sender may also fill in what a restored receiver had lost.
  if (excuses.has("sender restored") && excuses.has("receiver restored")) return true;
  return expectations.mayBeGivenUp(accepted) && (excuses.has("sender restored") || excuses.has("bundled"));
}
