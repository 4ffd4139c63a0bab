// How a store's room is counted and shared.
import assert from "node:assert/strict";
import { KIB } from "../../src/base/bytes/bytes.ts";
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
