import assert from "node:assert/strict";
import { Client } from "../../../client.ts";
import { Lab } from "../../support/lab.ts";
import { checkNamespace } from "./namespace_contract.ts";

Deno.test("the client's other calls", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const site = new Client(agent.api);

  await t.step("idempotency_key, as the API spells it, stores a message once", async () => {
    const message = { type: "t", channel: "once", payload: "p", idempotency_key: "order 77", correlation_id: "c" };
    const receipt = await site.send(message);
    assert.deepEqual(await site.send(message), receipt);
    await agent.api.untilDrained();
    assert.deepEqual((await hub.api.claim({ channel: "once" })).map((one) => one.correlation_id), ["c"]);
    const state = await site.messageState(receipt.id);
    assert.deepEqual(state, { ...receipt, channel: "once", status: "acked", attempts: 1, reason: null });
    assert.equal(await site.messageState("no/such id"), undefined);
  });

  await t.step("status, values and credentials", async () => {
    assert.equal((await site.status()).tunnel.connected, true);
    await checkNamespace(site.kv.namespace("süd"));
    await assert.rejects(site.kv.namespace("n").get(".."), { code: "invalid_request" });
    await agent.run(["credential", "put", "erp", "secret"]);
    assert.equal(new TextDecoder().decode(await site.credentials.get("erp")), "secret");
    assert.equal(await site.credentials.get("other"), undefined);
    const sender = new Client(await agent.client("sender", "--scope", "messages:send"));
    await assert.rejects(sender.kv.namespace("n").get("k"), { code: "forbidden" });
  });

  await t.step("a stream outlives a kill of the node, and stores each message once and in order", async () => {
    const payloads = Array.from({ length: 3000 }, (_, index) => `${index}`);
    const ids = new Set<string>();
    for await (const { id } of site.stream(payloads.map((payload) => ({ type: "t", channel: "stream", payload })))) {
      if (ids.add(id).size !== 10) continue;
      await agent.kill();
      await agent.start();
    }
    assert.equal(ids.size, payloads.length);
    const received = await hub.api.receive(payloads.length, { channel: "stream", max: 1000 });
    assert.deepEqual(received.map(({ text }) => text), payloads);
  });

  await t.step("a stream answers while its input is still open, and ends on a signal", async () => {
    const stop = new AbortController();
    async function* input() {
      yield { type: "t", channel: "open", payload: "first" };
      await new Promise(() => {});
    }
    await assert.rejects(async () => {
      for await (const _receipt of site.stream(input(), { signal: stop.signal })) stop.abort(new Error("enough"));
    }, /enough/);
  });

  await t.step("a refused message ends a stream after the receipts of those before it", async () => {
    for (const [bad, why] of [[{ type: "" }, /Line 2: .*needs a type/], [{ chanel: "x" }, /mean channel/]] as const) {
      const good = { type: "t", channel: "refused", payload: "p" };
      const receipts = [];
      await assert.rejects(async () => {
        for await (const receipt of site.stream([good, { ...good, ...bad }, good])) receipts.push(receipt);
      }, why);
      assert.equal(receipts.length, 1);
    }
  });
});
