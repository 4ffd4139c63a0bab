import assert from "node:assert/strict";
import { encodeContent } from "../../src/base/message/content.ts";
import { message, utf8 } from "../support/stores.ts";
import { openNode } from "./node.ts";

/** A hub at which three messages on each channel have waited for a minute. */
async function hubWithBacklog(...channels: string[]) {
  const node = await openNode("hub");
  const content = encodeContent(message(utf8("x")).heading, utf8("x"));
  for (const channel of channels) {
    const messages = [1, 2, 3].map((sequence) => ({ id: `${channel}-${sequence}`, sequence, content }));
    await node.run(node.services.inbox.writerFor("ward").accept(channel, undefined, messages));
  }
  await node.time.pass(60_000);
  return node;
}

Deno.test("an inbox tells a consumer that is missing from one that is stuck, backing off or only slow", async () => {
  await using node = await hubWithBacklog("lab");
  const { inbox } = node.services;
  const claim = async () => (await node.run(inbox.claim({ max: 1, waitMs: 0, leaseMs: 5000 }))).map((m) => m.receipt);
  const expect = async (kind: string) => {
    assert.deepEqual(await node.kinds(), [`${kind} ward/lab`]);
    assert.deepEqual((await node.statusBeside()).problems.map(({ kind }) => kind), [kind]);
  };
  await expect("no_consumer");
  await claim();
  await expect("consumer_not_acking");
  await node.time.pass(20_000);
  await expect("consumer_not_acking");
  await node.time.pass(50_000);
  await expect("no_consumer");
  await node.run(inbox.nack(await claim(), { retryAfterMs: 90_000 }));
  await node.time.pass(80_000);
  await expect("consumer_backing_off");
  await node.time.pass(10_000);
  await node.run(inbox.ack(await claim()));
  await expect("draining");
  await node.time.pass(60_000);
  await expect("no_consumer");
});

Deno.test("a lane names the sink that holds it up, and a site's own events need nobody", async () => {
  await using node = await hubWithBacklog("lab", "orders", "other", "stowline.audit");
  const { integrations, integrationStates } = node.services.local;
  const add = (name: string, enabled: boolean, settings: Record<string, string>) =>
    node.run(integrations.add({ name, type: "webhook-sink", enabled, settings }, "test"));
  await add("ehr", true, { channel: "lab" });
  await add("erp", false, { channel: "orders" });
  await add("rest", true, {});
  integrationStates.report("ehr", { error: "It answered 503.", messages: 0 });
  const { problems, warnings } = await node.status();
  assert.deepEqual(problems.map(({ kind, about }) => [kind, about.channel, about.integration]), [
    ["integration_failing", undefined, "ehr"],
    ["sink_failing", "lab", "ehr"],
    ["sink_disabled", "orders", "erp"],
    ["sink_stalled", "other", "rest"],
    ["site_events", "stowline.audit", undefined],
  ]);
  assert.equal(warnings.length, 4);
});
