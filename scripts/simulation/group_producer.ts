import assert from "node:assert/strict";
import { KIB } from "../../src/base/bytes/bytes.ts";
import { hasCode } from "../../src/base/errors.ts";
import { toMany } from "../../src/messages/outbox/groups/group_send.ts";
import { mayNeverFit } from "./accepted.ts";
import type { Fleet } from "./fleet.ts";
import type { Machine } from "./machine.ts";
import { spoolFiles } from "./tables.ts";
import type { World } from "./world.ts";

/** Large enough for two members to share it in the spool. */
const SHARED = { minPayloadBytes: 17 * KIB, maxPayloadBytes: 20 * KIB, largeChance: 0 };

/** Has the hub send one message to all its agents. Each member's message is then expected like any other. */
export function sendToGroup(fleet: Fleet, { dice, time, tally }: World): void {
  const { hub, hub: { run } } = fleet;
  const directions = fleet.outOf(hub);
  const names = directions.map(({ expectations }) => expectations.to.name);
  const message = { ...directions[0]!.producer.compose(dice.pick([SHARED, undefined])), ...toMany("all", () => names) };
  const sentMs = time.nowMs;
  hub.watch(run, async () => {
    const [receipt] = await run.services.outbox.send("simulation", [message]).catch((error) => {
      const isTooLarge = hasCode(error, "too_large") && mayNeverFit(names.map(() => message), hub);
      if (!isTooLarge && !hasCode(error, "store_full")) throw error;
      return [];
    });
    if (!receipt || !run.alive) return;
    const members = receipt.members!;
    assert.deepEqual(members.map(({ to }) => to), names, "Group: a send does not have one message for each member.");
    members.forEach((member, index) => directions[index]!.expectations.noteAccepted(member, message, sentMs));
    tally.count("sent to a group");
  });
}

/** A payload in the spool goes with the last row that names it. One that goes sooner fails its consumer's check. */
export function checkSpool({ name, database }: Machine, { tally }: World): void {
  for (const { file, outgoing, others } of spoolFiles(database)) {
    assert(outgoing + others > 0, `Group: ${name} keeps the spool file ${file}, which no message has.`);
    if (outgoing > 1) tally.count("payload shared");
  }
}
