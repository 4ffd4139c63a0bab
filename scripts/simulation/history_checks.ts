// What a channel's `keep` promises, beside the bound that invariants.ts checks.
import assert from "node:assert/strict";
import { openHistory } from "../../src/app/history.ts";
import { hasCode } from "../../src/base/errors.ts";
import { forgottenEarlySince } from "../../src/messages/forgotten_early.ts";
import type { HistoryBox, TracedMessage } from "../../src/messages/history/history.ts";
import { historyBytes } from "../../src/messages/history/rows.ts";
import { diskBytesOfRows } from "../../src/store/space.ts";
import { type Accepted, CLOCK_SLACK_MS } from "./accepted.ts";
import type { Expectations } from "./expectations.ts";
import type { Machine } from "./machine.ts";
import type { World } from "./world.ts";

/** Once all has drained: both nodes have each consumed message with its trail, and no kept one is still missing. */
export async function checkHistory(expectations: Expectations, world: World): Promise<void> {
  const { from, to } = expectations;
  for (const [id, accepted] of expectations.accepted) {
    const sent = await traceOf(expectations, "outbox", id);
    if (expectations.isConsumed(id)) {
      if (mustKeep(to, accepted, world)) await checkReceived(expectations, id, accepted, world);
      if (!mustKeep(from, accepted, world) || await mayLackAck(expectations, id, accepted)) continue;
      assert(sent?.status === "acknowledged", `History: ${from.name} does not show ${id} as acknowledged.`);
      world.tally.count(sent.trail.some(({ step }) => step === "resent") ? "gap filled" : "found at its sender");
    } else if (sent?.status === "acknowledged" && mustComeBack(accepted, world)) {
      assert(
        await expectations.hasArrived(id),
        `History: ${from.name} keeps ${id}, and ${to.name} did not get it back.`,
      );
    }
  }
  if (hasGivenWay(from)) world.tally.count("history gave way");
}

/** In a calm fleet: replays one consumed message from either node's history, and has its consumers expect that. */
export async function replayOne(expectations: Expectations, { dice, time }: World): Promise<void> {
  const ids = [...expectations.accepted]
    .filter(([id, { excuses }]) => expectations.isConsumed(id) && !excuses.has("oversized")).map(([id]) => id);
  if (ids.length === 0) return;
  const id = dice.pick(ids);
  const box = dice.pick(["outbox", "inbox"] as const);
  const { machine, peer } = endOf(expectations, box);
  const history = await openHistory(machine.run.services);
  const replaying = history.replay({ ids: [id], box, peer }, { actor: "simulation" }).then(({ changed }) => {
    if (changed > 0) expectations.expectReplay(id);
  }, (error) => {
    if (!hasCode(error, "store_full")) throw error;
  });
  await time.finish(replaying);
}

/** For a node that has just found no room for rows of this size: they would not fit without its history either. */
export function checkHistoryMadeRoom({ name, run }: Machine, rowBytes: number): void {
  const { reader, space } = run.services.local.store.db;
  const keptBytes = historyBytes(reader);
  // Not through `fits`, which would grant the room that it is asked about.
  const spareBytes = space["headroomBytes"](space.usage()) + keptBytes - diskBytesOfRows(rowBytes);
  // A busy lane leaves a margin, and a sixteenth of what its peer holds.
  assert(
    keptBytes === 0 || spareBytes < space.marginBytes + space.dataBytes() / 16,
    `Promise 10: ${name} refuses a message, and keeps ${keptBytes} bytes of history.`,
  );
}

async function checkReceived(
  expectations: Expectations,
  id: string,
  { channel }: Accepted,
  world: World,
): Promise<void> {
  const received = await traceOf(expectations, "inbox", id);
  assert(received?.status === "consumed", `History: ${expectations.to.name} does not show ${id} as consumed.`);
  assert.deepEqual(
    received.trail.filter(({ step }) => step === "consumed").map(({ consumer }) => consumer ?? undefined).sort(),
    expectations.consumersOf(channel).toSorted(),
    `History: the trail of ${id} does not name each of its consumers once.`,
  );
  world.tally.count("found at its receiver");
}

/** True if the sender may have given the message up, or forgotten it in a restore, before it heard the ACK. */
async function mayLackAck(expectations: Expectations, id: string, accepted: Accepted): Promise<boolean> {
  if (accepted.excuses.has("newer than the sender's backup")) return true;
  return expectations.mayBeGivenUp(accepted) &&
    (await expectations.from.run.services.outbox.find(id))?.status !== "acked";
}

/** Whether a restored receiver has to get this message again, if its sender keeps it. */
function mustComeBack({ excuses, expiresMs }: Accepted, { time }: World): boolean {
  return excuses.has("receiver restored") && !excuses.has("gap unknowable") && !excuses.has("damage") &&
    expiresMs > time.nowMs + CLOCK_SLACK_MS;
}

function mustKeep(machine: Machine, { channel, sentMs }: Accepted, { time }: World): boolean {
  const keepMs = machine.run.services.channels.get(channel)?.keep_ms ?? 0;
  return sentMs + keepMs > time.nowMs + CLOCK_SLACK_MS && !hasGivenWay(machine);
}

function hasGivenWay({ run }: Machine): boolean {
  return forgottenEarlySince(run.services.local.store.db.reader, 0).some(({ what }) => what === "history");
}

async function traceOf(expectations: Expectations, box: HistoryBox, id: string): Promise<TracedMessage | undefined> {
  const { machine, peer } = endOf(expectations, box);
  return await (await openHistory(machine.run.services)).trace(id, { box, peer }).catch((error) => {
    if (!hasCode(error, "not_found")) throw error;
    return undefined;
  });
}

function endOf({ from, to }: Expectations, box: HistoryBox): { machine: Machine; peer: string } {
  return box === "outbox" ? { machine: from, peer: to.name } : { machine: to, peer: from.name };
}
