// What has to hold for the messages that no consumer got.
import assert from "node:assert/strict";
import type { DeadLetterCause, MessageSummary } from "../../src/messages/mailbox.ts";
import { type Accepted, CLOCK_SLACK_MS, keyOf } from "./accepted.ts";
import type { Expectations } from "./expectations.ts";
import { gapsShown } from "./invariants.ts";
import { CONSUMERS, DROPPING_CHANNEL } from "./new_fleet.ts";
import type { World } from "./world.ts";

/** Does what an operator does once dead letters fill a store: reads them, and purges them. */
export async function purgeDeadLetters(expectations: Expectations): Promise<void> {
  const ends = [[expectations.from.run.services.outbox, expectations.to.name], [
    expectations.to.run.services.inbox,
    expectations.from.name,
  ]] as const;
  for (const [box, peer] of ends) {
    const { messages } = await box.list({ status: "dead_letter", peer }, 100_000);
    const own = messages.filter(({ id }) => expectations.accepted.has(id));
    for (const dead of own) {
      checkEarned(expectations, dead);
      expectations.purged.add(keyOf(dead.id, dead.consumer));
      if (peer === expectations.to.name) expectations.purgedUnsent.add(dead.id);
    }
    await expectations.world.time.finish(
      box.purge({ ids: own.map(({ id }) => id), peer, status: "dead_letter" }, "simulation"),
    );
  }
}

/** Promises 2 and 5, once all has drained. */
export async function checkAllAccountedFor(expectations: Expectations): Promise<void> {
  const { from, to, consumed, purged, world: { tally } } = expectations;
  const { outbox } = from.run.services;
  const { inbox } = to.run.services;
  assert.deepEqual([...expectations.replaysDue], [], "History: a replay has not arrived with its mark.");
  const lanes = (await outbox.lanes()).filter(({ peer }) => peer === to.name);
  let dropsLeft = lanes.find(({ channel }) => channel === DROPPING_CHANNEL)?.dropped ?? 0;
  const isInGap = await gapsShown(from, to);
  for (const [id, accepted] of expectations.accepted) {
    const { excuses } = accepted;
    const owed = expectations.consumersOf(accepted.channel)
      .filter((consumer) => !consumed.ids.has(keyOf(id, consumer)) && !purged.has(keyOf(id, consumer)));
    if (owed.length === 0) continue;
    const copies = await Promise.all(owed.map((consumer) => inbox.find(id, from.name, consumer)));
    const isPartly = owed.length < expectations.consumersOf(accepted.channel).length;
    if (copies.every(isDeadLetter)) {
      for (const copy of copies) countDead(expectations, copy!);
      if (isPartly) tally.count("copy dead for one consumer only");
      continue;
    }
    const hasArrived = copies.some(Boolean) || CONSUMERS.some((name) => consumed.ids.has(keyOf(id, name)));
    assert(
      !hasArrived,
      `Promise 2: ${id} has arrived, and a consumer has neither had it nor holds it as a dead letter.`,
    );
    // One that was purged in the outbox is gone for every consumer.
    if (isPartly || purged.has(keyOf(id))) continue;
    const sent = await outbox.find(id);
    if (isDeadLetter(sent)) {
      countDead(expectations, sent!);
    } else if (excuses.has("newer than the sender's backup")) {
      tally.count("lost to a restore");
    } else if (excuses.has("receiver restored") && isInGap(accepted)) {
      tally.count("gap shown at both ends");
    } else if (excuses.has("receiver restored") && excuses.has("gap unknowable")) {
      tally.count("gap that cannot be known");
    } else {
      const isDropped = accepted.channel === DROPPING_CHANNEL && --dropsLeft >= 0;
      assert(
        isDropped,
        `Promise 2: ${id} is neither delivered, nor a dead letter with a reason, nor in a gap, nor a counted drop.`,
      );
      tally.count("dropped");
    }
  }
  const { messages } = await outbox.list({ peer: to.name }, 100_000);
  const deadLetters = lanes.reduce((sum, { counts }) => sum + counts.dead_letter, 0);
  assert.equal(messages.length, deadLetters, "The outbox's counters do not match its rows.");
}

function countDead(expectations: Expectations, dead: MessageSummary<string>): void {
  checkEarned(expectations, dead);
  const cause = dead.cause as Exclude<DeadLetterCause, "too_large" | "peer_removed" | "consumer_removed">;
  expectations.world.tally.count(`dead letter: ${cause}`);
}

function checkEarned(expectations: Expectations, { id, cause, reason, consumer }: MessageSummary<string>): void {
  const isEarned = cause !== null && hasEarned(expectations.accepted.get(id)!, cause, consumer, expectations.world);
  assert(isEarned, `Promise 5: ${id} became a dead letter through no fault of its own: ${reason}`);
}

function hasEarned(
  { expiresMs, excuses }: Accepted,
  cause: DeadLetterCause,
  consumer: string | undefined,
  { time }: World,
): boolean {
  if (cause === "expired") return expiresMs <= time.nowMs + CLOCK_SLACK_MS;
  if (cause === "rejected") return excuses.has("poison") || excuses.has("oversized");
  if (cause === "attempts") return excuses.has(`abandoned by ${consumer}`);
  return cause === "damaged" && excuses.has("damage");
}

function isDeadLetter(message: MessageSummary<string> | undefined): boolean {
  return message?.status === "dead_letter" && Boolean(message.cause && message.reason);
}
