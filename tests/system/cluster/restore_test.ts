// NATS goes back to a backup under a running hub, and then gives out the same sequences again.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { letter, payloads, read, settle } from "../../support/contracts/mailboxes.ts";
import { openHub } from "../../support/in_process.ts";
import { NatsLab } from "../../support/nats.ts";
import { until } from "../../support/wait.ts";

Deno.test("after a restore, a running hub gives each agent only what NATS now holds for it", async () => {
  await using nats = await NatsLab.start(1);
  const server = nats.servers[0]!;
  const store = `${nats.dir}/n0`;
  await using running = await openHub(nats.settings());
  const { outbox } = running.subject;
  await outbox.send("app", [letter("kept", { peer: "early" })]);
  await server.process.kill("SIGTERM");
  cpSync(store, `${store}.old`, { recursive: true });
  await server.start();
  await until("the hub is back", () => outbox.lanes().catch(() => false), 60_000);
  for (const peer of ["ward", "clinic", "gone"]) await outbox.send("app", [letter(`old for ${peer}`, { peer })]);
  const inFlight = await read(outbox.readerFor("ward"));
  await server.process.kill("SIGTERM");
  Deno.removeSync(store, { recursive: true });
  Deno.renameSync(`${store}.old`, store);
  await server.start();

  // The first takes the same peer's sequences, and the others another peer's. They go past all that was lost.
  await using other = await openHub(nats.settings());
  const peers = ["ward", "lab", "clinic", "late"];
  for (const peer of peers) await other.subject.outbox.send("app", [letter(`new for ${peer}`, { peer })]);
  await until("the hub has read NATS again", async () => {
    const lanes = await outbox.lanes().catch(() => []);
    return lanes.map(({ peer }) => peer).join() === "clinic,early,lab,late,ward";
  }, 60_000);
  await settle(outbox.readerFor("ward"), inFlight);
  for (const peer of peers) assert.deepEqual(payloads(await read(outbox.readerFor(peer))), [`new for ${peer}`]);
  assert.deepEqual(payloads(await read(outbox.readerFor("early"))), ["kept"]);
});
