// Runs the guide "Follow a lab result" as it is printed, and goes on with the nodes that it leaves.
import assert from "node:assert/strict";
import { join } from "node:path";
import { Client } from "../../../client.ts";
import { startNode } from "../../../embed.ts";
import { ackFrame, onFrames, oru, sendWithLibrary } from "../../integrations/mllp/hl7_peer.ts";
import { startReceiver, startTcp, untilInboxEmpty, untilState } from "../../integrations/support.ts";
import { idsOf } from "../../support/fill.ts";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";
import { readPage } from "../manual/pages.ts";

Deno.test("history: a lab result", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const [devicePort, archivePort, ehrPort] = [await reservePort(), await reservePort(), await reservePort()];
  const archived: string[] = [];
  await using _archive = await startTcp((socket) =>
    onFrames(socket, (_, controlId) => {
      archived.push(controlId);
      socket.write(ackFrame(`AA|${controlId}`));
    }), archivePort);
  await using ehr = startReceiver(() => new Response('{"stored":true}'), { port: ehrPort });

  const blocks = [...readPage("guides/lab-result.md").matchAll(/```sh\n# On the (\w+)\n([^]*?)```/g)];
  const followNext = async () => {
    const [, place, printed] = blocks.shift()!;
    const script = printed!.replace("2575", String(devicePort))
      .replace("https://ehr.example.org", `http://127.0.0.1:${ehrPort}`)
      .replace("archive.example.org:2576", `127.0.0.1:${archivePort}`);
    const options = { wrapper: ["sh", "-ec", script], env: { PATH: `${lab.dir}:/usr/bin:/bin` } };
    const { stdout } = await (place === "hub" ? hub : agent).run([], options);
    for (const [, text] of script.matchAll(/# prints: (.*)/g)) assert(stdout.includes(text!), `${text} in ${stdout}`);
    return stdout;
  };
  const [site, centre] = [agent, hub].map(({ api: { url, token } }) => new Client({ url, token }));

  await t.step("goes from a device to two systems, is found, and is replayed to one", async () => {
    await Promise.all([followNext(), followNext()]);
    await untilState(agent, "analyser", "running");
    for (const id of ["MSG0076", "MSG0077"]) await sendWithLibrary(devicePort, oru(id));
    await agent.api.untilDrained();
    await untilInboxEmpty(hub);
    const [, atHub] = await Promise.all([followNext(), followNext()]);
    assert.match(atHub, /consumed +ehr, sink ehr .*\{"stored":true\}/);
    await followNext();
    assert.deepEqual(blocks, []);

    await until("the health record has it again", () => ehr.hits.length === 3);
    const [, first, again] = ehr.hits;
    assert.equal(again.text, first.text);
    assert.notEqual(again.headers["idempotency-key"], first.headers["idempotency-key"]);
    assert.equal(again.headers["stowline-replay-of"], first.headers["stowline-message-id"]);
    assert.deepEqual(archived, ["MSG0076", "MSG0077"]);
    const { trail } = (await site.history.get(first.headers["stowline-message-id"]))!;
    assert.deepEqual(trail.map(({ step }) => step), ["accepted", "sent", "acknowledged"]);
  });

  await t.step("needs a scope for each act, within the caller's channels, and is audited", async () => {
    const [reader, stranger] = await Promise.all([
      hub.client("reader", "--scope", "history:read"),
      hub.client("stranger", "--scope", "admin", "--resource", "channel:other"),
    ]);
    for (const peer of [reader, stranger]) {
      await until("the peer is known", async () => (await peer.call("GET", "/v1/history")).status === 200);
    }
    const { messages: [{ message_id: id }] } = await reader.expect(
      200,
      "GET",
      "/v1/history?meta=hl7-control-id=MSG0076",
    );
    await reader.expect(403, "GET", `/v1/history/${id}/payload`);
    for (const act of ["replay", "purge"]) {
      await reader.expect(403, "POST", `/v1/history/${act}`, JSON.stringify({ ids: [id] }));
      assert.equal((await stranger.expect(200, "POST", `/v1/history/${act}`, '{"all":true}')).matched, 0);
      for (const body of ["{}", '{"channel":""}', '{"metadata":{}}']) {
        await hub.api.expect(400, "POST", `/v1/history/${act}`, body);
      }
    }
    for (const path of [id, `${id}/payload`]) await stranger.expect(404, "GET", `/v1/history/${path}`);
    await assert.rejects(centre.history.purge({ channel: "lab", metadata: { patient: undefined } }), /metadata/);

    assert.match(new TextDecoder().decode(await centre.history.payload(id)), /MSG0076/);
    const filter = { since: new Date(0), metadata: { "hl7-control-id": "MSG0076" } };
    assert.deepEqual((await Array.fromAsync(centre.history.list(filter))).map((message) => message.id), [id]);
    assert.deepEqual(await centre.history.purge(filter), { matched: 1, purged: 1 });
    assert.equal(await centre.history.get(id), undefined);
    const { entries } = await hub.json(["audit", "list", "--limit", "2"]);
    assert.deepEqual(entries.map(({ action, actor }) => `${action} ${actor}`), [
      "history.purge peer:admin",
      "history.reveal peer:admin",
    ]);
    assert.match(
      await (await hub.api.fetch("/metrics")).text(),
      /^stowline_history_messages\{channel="lab",box="inbox"\} 2$/m,
    );
  });

  await t.step("is sent again by the site when a restored hub lacks it, once and in order", async () => {
    const backup = join(lab.dir, "hub.backup");
    const send = (count: number) => agent.api.sendBatch(Array(count).fill({ payload: "x", channel: "orders" }));
    await agent.run(["channel", "add", "orders", "--keep", "1d"]);
    const sent = await send(20);
    await agent.api.untilDrained();
    await hub.run(["backup", backup]);
    sent.push(...await send(300), await agent.api.send("x".repeat(2_000_000), { channel: "orders" }), ...await send(1));
    await agent.api.untilDrained();
    await hub.stop();
    sent.push(...await send(5));
    await hub.run(["restore", backup]);
    await hub.start();

    assert.deepEqual(idsOf(await hub.api.receive(sent.length, { channel: "orders" })), idsOf(sent));
    for (const { api } of [agent, hub]) {
      await until("the gap is closed", async () => !(await api.status()).problems.some(({ kind }) => kind === "gap"));
    }
    assert.deepEqual(await hub.api.claim({ channel: "orders" }), []);
    assert.equal((await Array.fromAsync(centre.history.list({ channel: "lab" }))).length, 2);
    await Promise.all([agent.run(["check"]), hub.run(["check"])]);
  });

  await t.step("is the same to a program that embeds the node", async () => {
    const { history, stop } = await startNode({ config: hub.config, attach: true, log() {} });
    await using _stop = { [Symbol.asyncDispose]: stop };
    const listed = (calls) => Array.fromAsync(calls.list({ channel: "lab", since: new Date(0) }));
    assert.deepEqual(await listed(history), await listed(centre.history));
    const filter = { metadata: { "hl7-control-id": "MSG0077" } };
    const { id } = (await Array.fromAsync(history.list(filter))).at(-1)!;
    assert.deepEqual(await history.get(id), await centre.history.get(id));
    assert.deepEqual(await history.payload(id), await centre.history.payload(id));
    for (const wrong of [{}, { channel: "lab", typ: "t" }, { channel: "lab", metadata: { patient: undefined } }]) {
      await assert.rejects(history.purge(wrong), { name: "ClientError", code: "invalid_request" });
    }
    assert.deepEqual(await history.purge({ ...filter, dryRun: true }), { matched: 2, purged: 0 });
    assert.deepEqual(await history.purge({ ...filter, type: "none" }), { matched: 0, purged: 0 });
    assert.deepEqual(await history.replay({ ids: [id], consumer: "archive" }), { matched: 1, replayed: 1 });
    await until("the archive has it again", () => archived.length === 3);
    await untilInboxEmpty(hub);
    assert.deepEqual(await history.purge(filter), { matched: 3, purged: 3 });
    assert.deepEqual([await history.get(id), await history.payload(id)], [undefined, undefined]);
  });
});
