import assert from "node:assert/strict";
import { join } from "node:path";
import { bytesUnder } from "../../support/files.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { fillUp, idsOf } from "../../support/fill.ts";

const QUOTA = 8 * 2 ** 20;
const SMALL_STORE = { storage: { max_bytes: "2MiB" } };

Deno.test("at its quota an offline agent answers 507, then drains, shrinks and accepts again unaided", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await (await lab.agent(hub, { storage: { max_bytes: QUOTA } })).start();
  const data = join(agent.dir, "data");
  const keyed = await agent.api.send("first", {}, { "idempotency-key": "k" });
  const large = await agent.api.send(new Uint8Array(2_000_000));
  let peak = 0;
  const accepted = await fillUp(agent.api, 30_000, "", () => peak = Math.max(peak, bytesUnder(data)));
  assert(peak <= QUOTA && peak > QUOTA * 0.7, `The folder grew to ${peak} bytes.`);

  assert.equal((await agent.api.call("POST", "/v1/messages?type=t", new Uint8Array(3_000_000))).status, 507);
  assert.match((await agent.try(["send", "--type", "t"], { stdin: new Uint8Array(500_000) })).stderr, /store is full/);
  assert.deepEqual(
    await agent.api.expect(200, "POST", "/v1/messages?type=test", "first", { "idempotency-key": "k" }),
    keyed,
  );
  assert.match((await agent.api.status()).warnings.join(), /store is full/);

  await hub.start();
  assert.deepEqual(idsOf(await hub.api.receive(accepted.length + 2)), [
    keyed.message_id,
    large.message_id,
    ...accepted,
  ]);
  await until("the space is back with the file system", () => bytesUnder(data) < QUOTA / 8);
  await agent.api.send(new Uint8Array(30_000));
});

Deno.test("a drop_oldest channel makes room, counted and audited, and no other channel loses anything", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub, SMALL_STORE);
  await agent.run(["channel", "add", "readings", "--drop-oldest"]);
  await agent.start();
  const orders = [await agent.api.send("kept", { channel: "orders" })];
  const readings = [];
  for (let count = 0; count < 150; count++) {
    readings.push(await agent.api.send(new Uint8Array(20_000), { channel: "readings" }));
  }
  orders.push(await agent.api.send(new Uint8Array(100_000), { channel: "orders" }));

  const { dropped } = (await agent.api.status()).channels.find(({ channel }) => channel === "readings").outbox;
  assert(dropped > 50 && dropped < 150, `It dropped ${dropped}.`);
  const audited = () =>
    agent.sql("SELECT sum(before ->> 'count') AS count FROM audit_log WHERE action = 'outbox.drop_oldest'");
  await until("the audit log has the sum", () => audited()[0].count >= dropped);
  assert.deepEqual(audited(), [{ count: dropped }]);

  await hub.start();
  await agent.api.untilDrained();
  assert.deepEqual(idsOf(await hub.api.receive(2, { channel: "orders" })), idsOf(orders));
  assert.deepEqual(idsOf(await hub.api.receive(150 - dropped)), idsOf(readings.slice(dropped)));
});

Deno.test("a full hub makes the agent wait, in order and with no attempt used, while other traffic goes on", async () => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair(SMALL_STORE, { outbox: { max_attempts: 1 } });
  // Small messages follow large ones, and would fit where those do not.
  const sent = await agent.api.sendBatch(
    Array.from({ length: 160 }, (_, index) => ({ payload: "x".repeat(index % 2 ? 5 : 40_000) })),
  );
  const refused = await until(
    "the hub has refused one",
    async () =>
      (await agent.json(["outbox", "list", "--status", "retryable"])).messages.find(({ reason }) =>
        /store is full/.test(reason)
      ),
  );
  assert.equal(refused.attempts, 0);

  await hub.api.send("still flowing", { to: "site" });
  assert.equal((await agent.api.receive(1))[0].text, "still flowing");
  assert.deepEqual(idsOf(await hub.api.receive(sent.length, {}, 90_000)), idsOf(sent));
  assert.equal((await agent.api.status()).outbox.dead_letter, 0);
  assert.equal(agent.log.match(/tunnel connected/g).length, 1);
});

Deno.test("two nodes whose outboxes are both full do not wait for each other", async () => {
  await using lab = new Lab();
  const hub = await lab.hub(SMALL_STORE);
  const agent = await lab.agent(hub, SMALL_STORE);
  await hub.start();
  const down = await fillUp(hub.api, 20_000, "&to=site");
  await hub.stop();
  await agent.start();
  const up = await fillUp(agent.api, 20_000);
  await hub.start();
  const [atHub, atAgent] = await Promise.all([
    hub.api.receive(up.length, {}, 90_000),
    agent.api.receive(down.length, {}, 90_000),
  ]);
  assert.deepEqual([idsOf(atHub), idsOf(atAgent)], [up, down]);
});
