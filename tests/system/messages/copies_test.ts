import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { Client } from "../../../client.ts";
import { startNode } from "../../../embed.ts";
import { add, startReceiver, untilState } from "../../integrations/support.ts";
import { ConsoleClient, valuesOf } from "../../support/console_client.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const REASON = "no patient Jane Roe";
const decode = (bytes) => new TextDecoder().decode(bytes);
const texts = (messages) => messages.map(({ text }) => text);

Deno.test("copies and unordered channels", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({ channels: [{ name: "lab", consumers: ["ehr", "archive", "billing"] }] });
  const send = (channel: string, ...payloads: string[]) =>
    agent.api.sendBatch(payloads.map((payload) => ({ channel, payload })));
  const consumers = async () => (await hub.api.status()).channels.find(({ channel }) => channel === "lab").consumers;
  const spoolBytes = async () => (await hub.api.status()).storage.spool_bytes;
  const large = randomBytes(3_000_000);

  await t.step("a claim, a command and a sink each take their own copy of one payload", async () => {
    await using receiver = startReceiver();
    await add(hub, "bill", "webhook-sink", { url: `http://127.0.0.1:${receiver.port}/`, consumer: "billing" });
    await send("lab", "one", "two");
    await agent.api.send(large, { channel: "lab" });
    const [one, two, third] = await hub.api.receive(3, { consumer: "ehr" });
    assert.deepEqual([one.text, two.text, one.consumer], ["one", "two", "ehr"]);
    assert(large.equals(third.payload));
    await until("the sink has its copies", async () => (await consumers())[1].waiting === 0);
    assert.deepEqual(receiver.hits.map(({ body }) => body.length), [3, 3, large.length]);
    assert(await spoolBytes() < 1.1 * large.length);
    assert.deepEqual(await hub.api.claim(), []);
    const unnamed = await hub.run(["receive"]);
    assert.deepEqual([unnamed.stdout, /add --consumer with one of: ehr/.test(unnamed.stderr)], ["", true]);
    assert.equal((await hub.run(["receive", "--consumer", "archive", "--max", "1"])).stdout, "one");
    await hub.run(["integration", "remove", "bill"]);
  });

  await t.step("an unknown name is refused", async () => {
    const { status, bytes } = await hub.api.call("POST", "/v1/inbox/claim", '{"consumer": "erh"}');
    assert.deepEqual([status, /Use one of: ehr, archive, billing/.test(decode(bytes))], [400, true]);
    const addSink = () => add(hub, "lost", "folder-sink", { path: lab.dir, consumer: "erh" });
    await assert.rejects(addSink, /No channel has a consumer "erh"/);
    await hub.run(["channel", "add", "brief", "--consumers", "erh"]);
    await addSink();
    await hub.run(["channel", "remove", "brief"]);
    await untilState(hub, "lost", "failing");
    assert.match((await hub.api.status()).warnings.join(), /No channel has a consumer "erh"/);
    await hub.run(["integration", "remove", "lost"]);
  });

  await t.step("a dead letter and a wait show under their consumer's name", async () => {
    const claimed = await hub.api.claim({ consumer: "archive", max: 1 });
    await hub.api.settle("nack", claimed, { dead_letter: true, reason: REASON });
    hub.sql("UPDATE inbox SET created_tick = created_tick - 120000");
    const { problems } = await hub.api.status();
    assert.deepEqual(problems.filter(({ about }) => about.box).map(({ kind, about }) => [kind, about.consumer]), [
      ["no_consumer", "archive"],
      ["dead_letters", "archive"],
    ]);
    assert.match((await hub.run(["status"])).stdout, /^archive +lab +1 +\S+m +1$/m);
    const text = decode((await hub.api.call("GET", "/metrics")).bytes);
    assert.match(text, /^stowline_inbox_dead_letters\{channel="lab",consumer="archive"\} 1$/m);
    assert.match(text, /^stowline_inbox_received_total\{channel="lab"\} 3$/m);
  });

  await t.step("copies and their reasons outlive a new key, and a backup", async () => {
    await hub.stop();
    for (const { name, isFile } of Deno.readDirSync(join(hub.dir, "data"))) {
      assert(!isFile || !Deno.readTextFileSync(join(hub.dir, "data", name)).includes(REASON), name);
    }
    await hub.run(["key", "rotate"]);
    await hub.run(["backup", "copies.bak"]);
    await hub.run(["inbox", "purge", "--consumer", "archive"]);
    await hub.run(["restore", "copies.bak", "--force"]);
    await hub.run(["check"]);
    const { messages } = await hub.json(["inbox", "list", "--consumer", "archive"]);
    assert.deepEqual(messages.map(({ status, reason }) => [status, reason]), [["dead_letter", REASON], [
      "ready",
      null,
    ]]);
    await hub.start();
  });

  await t.step("the console retries one copy, a program takes it, and the payload leaves with the last", async () => {
    const browser = await ConsoleClient.of(hub);
    const page = await browser.page("/dead-letters?box=inbox&consumer=archive");
    assert.match(page.text, new RegExp(`${REASON} lab archive`));
    await browser.change("/inbox/retry?status=dead_letter", { pick: valuesOf(page.html, "pick")[0] });
    const node = await startNode({ config: hub.config, attach: true });
    const stop = new AbortController();
    const sizes = [];
    await node.consume(async (message) => {
      if (sizes.push((await message.bytes()).length) === 2) stop.abort();
    }, { consumer: "archive", signal: stop.signal }).finally(() => node.stop());
    assert.deepEqual(sizes, [3, large.length]);
    await until("the spool is empty", async () => await spoolBytes() === 0);
  });

  await hub.run(["channel", "add", "jobs", "--no-ordered"]);
  const jobs = Array.from({ length: 8 }, (_, index) => `job ${index}`);

  await t.step("the client's workers share an unordered lane, around one that hangs and one that fails", async () => {
    const stop = new AbortController();
    const released = Promise.withResolvers<void>();
    const done = [];
    const handler = async (message) => {
      const text = await message.text();
      if (text === "hangs") await released.promise;
      else if (text === "fails" && message.attempt === 1) throw new Error("once");
      done.push(`${text}/${message.attempt}`);
    };
    await send("jobs", "hangs", "fails", ...jobs);
    const client = new Client({ url: hub.api.url, token: hub.api.token });
    const workers = [1, 2].map(() =>
      client.consume(handler, { channel: "jobs", retryDelayMs: 1, signal: stop.signal })
    );
    await until("all but one are done", () => done.length === 9);
    assert.deepEqual(done.toSorted(), ["fails/2", ...jobs.map((job) => `${job}/1`)]);
    released.resolve();
    stop.abort();
    await Promise.all(workers);
  });

  await t.step("a sink delivers one unordered lane several at once", async () => {
    const allThere = Promise.withResolvers<void>();
    await using receiver = startReceiver(async () => {
      if (receiver.hits.length === jobs.length) allThere.resolve();
      await allThere.promise;
      return new Response();
    });
    await add(hub, "work", "webhook-sink", { url: `http://127.0.0.1:${receiver.port}/`, channel: "jobs" });
    await send("jobs", ...jobs);
    await until("all are at the receiver, and none is answered", () => receiver.hits.length >= jobs.length);
    assert.deepEqual(texts(receiver.hits).sort(), jobs);
  });
});
