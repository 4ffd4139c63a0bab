// Needs nats-server.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { clusterHub } from "../../support/cluster_lab.ts";
import { Lab } from "../../support/lab.ts";
import { NatsLab } from "../../support/nats.ts";

Deno.test("bundles cross between an agent and a clustered hub, a replayed dead letter among them", async () => {
  await using nats = await NatsLab.start(1);
  await using lab = new Lab();
  const hub = await clusterHub(lab, "hub", nats.settings());
  await hub.start();
  const agent = await lab.agent(hub, { limits: { max_message_bytes: "1MiB" } });
  const [note, scan] = [new TextEncoder().encode("note"), new Uint8Array(randomBytes(1_300_000))];
  for (const payload of [scan, note]) await hub.api.send(payload, { to: "site" });
  await agent.run(["send", "--type", "test"], { stdin: note });
  const roundTrip = async (name: string) => {
    const [down, up] = [join(lab.dir, `${name}.down`), join(lab.dir, `${name}.up`)];
    await hub.run(["export", down, "--to", "site"]);
    await agent.run(["import", down]);
    await agent.run(["export", up]);
    const { accepted, acked, dead_letters } = await hub.json(["import", up]);
    return { accepted, acked, dead_letters };
  };
  assert.deepEqual(await roundTrip("first"), { accepted: 1, acked: 1, dead_letters: 1 });

  agent.configure({ limits: { max_message_bytes: "2MiB" } });
  await agent.run(["send", "--type", "test"], { stdin: scan });
  await hub.run(["outbox", "retry"]);
  assert.equal((await hub.json(["import", join(lab.dir, "first.up")])).dead_letters, 0);
  assert.deepEqual(await roundTrip("second"), { accepted: 1, acked: 1, dead_letters: 0 });
  await hub.api.untilDrained();
  assert.equal((await hub.api.status()).outbox.dead_letter, 0);
  assert.deepEqual((await hub.api.receive(2)).map(({ payload }) => payload), [note, scan]);
  assert.match((await hub.run(["doctor"])).stdout, /\nok +cluster .*\nPassed/);
  await hub.stop();
  await nats.servers[0]!.process.kill();
  assert.match((await hub.try(["doctor"])).stderr, /cluster step failed\. No server in cluster\.servers answers/);
  await agent.start();
  assert.deepEqual((await agent.api.receive(2)).map(({ payload }) => payload), [note, scan]);
});
