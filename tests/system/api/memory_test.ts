// The peak memory of the built executable under callers that are large, many or slow.
import assert from "node:assert/strict";
import { Lab, type TestNode } from "../../support/lab.ts";
import { RawRequest } from "../../support/raw_http.ts";
import { until } from "../../support/wait.ts";

const BATCH = "/v1/messages/batch";
const MAX_BYTES = 256 * 2 ** 20;

function checkPeak(node: TestNode) {
  const peakKib = Number(/VmHWM:\s+(\d+)/.exec(Deno.readTextFileSync(`/proc/${node.process.pid}/status`))![1]);
  assert(peakKib * 1024 < MAX_BYTES, `The peak was ${peakKib} KiB.`);
}

Deno.test("requests share one budget of memory", async (t) => {
  await using lab = new Lab();
  const hub = await lab.hub({ limits: { body_timeout: "2s" } });
  const agent = await (await lab.agent(hub)).start();
  const { api } = agent;

  await t.step("blank lines, and a line of five million values", async () => {
    for (const lineEnd of ["\n", "\r"]) await api.expect(400, "POST", BATCH, lineEnd.repeat(16e6));
    const values = `[${"{},".repeat(5e6)}0]`;
    await api.expect(413, "POST", BATCH, `{"type":"t","payload":"","metadata":${values}}`);
    await api.expect(400, "POST", BATCH, `{"payload":${values}}`);
    checkPeak(agent);
  });

  await t.step("sixteen of the largest batches at once, while the health check is answered", async () => {
    // The last line is bad, so each is held whole, and then costs no disk.
    const body = new TextEncoder().encode(`${`{"type":"t","payload":"${"x".repeat(990)}"}\n`.repeat(32_000)}bad`);
    let finished = 0;
    const batches = Array.from({ length: 16 }, async () => {
      using request = await RawRequest.post(api, BATCH, body.length);
      await request.write(body);
      assert.match(await request.read(/\}/), /^HTTP\/1.1 (400[^]*Line 32001|503)/);
      finished++;
    });
    await until("one is done", () => finished > 0);
    await api.expect(200, "GET", "/healthz");
    assert(finished < 16);
    await Promise.all(batches);
    checkPeak(agent);
  });

  await t.step("the largest batches, stored one after the other", async () => {
    const node = await (await lab.agent(hub, {}, "other")).start();
    const body = `{"type":"t","payload":"${"x".repeat(640)}"}\n`.repeat(48_000);
    for (let count = 0; count < 3; count++) await node.api.expect(202, "POST", BATCH, body);
    checkPeak(node);
    await node.stop();
  });

  await t.step("consumers that do not read their claims make way for one that does", async () => {
    await hub.start();
    const channels = Array.from({ length: 6 }, (_, index) => `c${index}`);
    for (const channel of channels) {
      await Promise.all(Array.from({ length: 8 }, () => api.send(new Uint8Array(1e6), { channel })));
    }
    await api.send(new Uint8Array(1e6), { channel: "last" });
    await api.untilDrained();
    using stalled = new DisposableStack();
    for (const channel of channels) {
      const body = JSON.stringify({ channel, lease_ms: 600_000 });
      await stalled.use(await RawRequest.post(hub.api, "/v1/inbox/claim", body.length)).write(body);
    }
    const { leased } = await until("they hold messages", async () => {
      const { inbox } = await hub.api.status();
      return inbox.leased >= 8 ? inbox : undefined;
    });
    assert(leased < 48, `${leased} are leased`);
    const [message] = await hub.api.receive(1, { channel: "last" });
    assert.equal(message.size, 1e6);
    checkPeak(hub);
  });
});
