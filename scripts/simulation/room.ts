// How a store's room is counted and shared.
import assert from "node:assert/strict";
import { KIB, MIB } from "../../src/base/bytes/bytes.ts";
import { diskBytesOfRows } from "../../src/store/space.ts";
import type { Fleet } from "./fleet.ts";
import type { Machine } from "./machine.ts";
import { laneRows } from "./tables.ts";
import type { World } from "./world.ts";

/** An alarm is as large as a message of the flood, so only its lane's quietness can get it in. */
const FLOOD = { count: 16, bytes: 4 * KIB, maxRounds: 50 };

/** Each lane knows how much room it takes, and no channel holds more than its `max_bytes`. */
export function checkRoom({ name, database, run }: Machine): void {
  for (const box of ["outbox", "inbox"] as const) {
    for (const [channel, lanes] of Map.groupBy(laneRows(database, box), ({ channel }) => channel)) {
      for (const { peer, rowBytes, countedBytes } of lanes) {
        assert(
          countedBytes === rowBytes,
          `The ${box} lane ${peer}/${channel} of ${name} counts ${countedBytes} bytes, and its rows take ${rowBytes}.`,
        );
      }
      const heldBytes = lanes.reduce((sum, { payloadBytes }) => sum + payloadBytes, 0);
      const maxBytes = run.services.channels.get(channel)?.max_bytes ?? Infinity;
      assert(heldBytes <= maxBytes, `The ${box} of ${name} holds ${heldBytes} bytes of ${channel}, over its limit.`);
    }
  }
}

/**
 * Two nodes with full outboxes wait for each other if every next message is larger than the room that the other has.
 * The manual says so. This does what an operator then has to do, and gives the hub more room.
 */
export async function endStandoff({ hub, sites }: Fleet, { tally }: World): Promise<void> {
  for (const { agent } of sites) {
    if (!await waitsForRoom(agent, hub) || !await waitsForRoom(hub, agent)) continue;
    for (const { network } of sites) network.cut(["agent", "hub"]);
    const image = hub.image();
    await hub.stop();
    hub.setQuota(64 * MIB);
    await hub.boot(image);
    tally.count("standoff");
    return;
  }
}

/** True if the receiver is full, and each lane's next message is too large for the room that is always kept. */
async function waitsForRoom(from: Machine, to: Machine): Promise<boolean> {
  const { space } = to.run.services.local.store.db;
  const { messages } = await from.run.services.outbox.list({ peer: to.name }, 100_000);
  const waiting = messages.filter(({ status }) => status !== "dead_letter").sort((a, b) => a.sequence - b.sequence);
  const heads = [...Map.groupBy(waiting, ({ channel }) => channel).values()].map(([head]) => head!);
  return heads.length > 0 &&
    heads.every(({ size }) =>
      size > space.marginBytes / 10 && !space.fits(diskBytesOfRows(size + 3 * KIB), "empty_inbox")
    );
}

/** For a calm and empty fleet: one lane fills the hub, and another still has to get through. */
export async function checkQuietLane(fleet: Fleet, { dice, time, tally }: World): Promise<void> {
  const { hub } = fleet;
  const toHub = fleet.directions.filter(({ expectations }) => expectations.to === hub);
  const flooding = dice.pick(toHub);
  fleet.consumers.get(hub)!.setMode("away");
  const refusalsBefore = tally.counts["receiver full"];
  for (let round = 0; tally.counts["receiver full"] === refusalsBefore; round++) {
    assert(round < FLOOD.maxRounds, "A hub with a small quota takes messages without end.");
    await time.finish(flooding.producer.sendPlain("orders", FLOOD.count, FLOOD.bytes));
    await fleet.pass(200);
  }
  const { producer, expectations: { from } } = dice.pick(toHub);
  const [alarm] = await time.finish(producer.sendPlain("alarms", 1, FLOOD.bytes));
  assert(alarm, `A backlog of ${from.name} keeps an alarm out of its outbox.`);
  await fleet.pass(1000);
  assert(await hub.run.services.inbox.find(alarm.id, from.name), `A full hub keeps out an alarm from ${from.name}.`);
  tally.count("quiet lane through a full hub");
}
