import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { Client, DeadLetter } from "../../../client.ts";
import { startNode } from "../../../embed.ts";
import { ackFrame, framed, onFrames, oru, rawSender } from "../../integrations/mllp/hl7_peer.ts";
import { add, startReceiver, startTcp, untilState } from "../../integrations/support.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";
import { RELEASED } from "../release/released.ts";

const textOf = ({ bytes }: { bytes: Uint8Array }) => new TextDecoder().decode(bytes);
const ask = (node: TestNode, query: string, body: string | Uint8Array = "question", headers = {}) =>
  node.api.call("POST", `/v1/requests?type=t&${query}`, body, headers);
const untilOutcome = (node: TestNode, id: string, outcome: string) =>
  until(`${id} is ${outcome}`, async () => {
    const state = await node.api.message(id);
    return state.outcome === outcome && state;
  });

Deno.test("outcomes and requests", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();

  await t.step("every way to send takes confirm, and an outcome outlasts a kill of both nodes", async () => {
    const query = { channel: "orders", confirm: "true" };
    const line = { type: "t", payload: "x", channel: "orders", confirm: true };
    const ids = [
      (await agent.api.send(randomBytes(1_200_000), query)).message_id,
      (await agent.api.sendBatch([line]))[0].message_id,
      JSON.parse(textOf(await agent.api.call("POST", "/v1/messages/stream", JSON.stringify(line)))).message_id,
      (await new Client(agent.api).send(line)).id,
      (await agent.json(["send", "--type", "t", "--channel", "orders", "--confirm"], { stdin: "x" })).message_id,
    ];
    assert.equal((await agent.api.call("POST", "/v1/messages?type=t&confirm=maybe", "x")).status, 400);
    await agent.api.untilDrained();
    await agent.kill();
    const claimed = await hub.api.claim({ channel: "orders" });
    assert.deepEqual(claimed.map(({ metadata }) => metadata), Array(5).fill({}));
    await hub.api.settle("nack", claimed.splice(-1), { dead_letter: true, reason: "no such test" });
    await hub.api.settle("ack", claimed);
    await hub.kill();
    await Promise.all([hub.start(), agent.start()]);
    const refused = await untilOutcome(agent, ids[4], "refused");
    assert.deepEqual([refused.status, refused.outcome_reason], ["acked", "no such test"]);
    for (const id of ids.slice(0, 4)) await untilOutcome(agent, id, "consumed");
    assert.equal((await new Client(agent.api).messageState(ids[4]))!.outcomeReason, "no such test");
    assert.match((await agent.run(["outbox", "refusals"])).stdout, new RegExp(`${ids[4]} +hub +orders +no such test`));
    assert.match(textOf(await agent.api.call("GET", "/metrics")), /^stowline_outbox_refused\{channel="orders"\} 1$/m);
  });

  await t.step("a request gets its reply's bytes, in both directions and at any size", async () => {
    for (const [from, to, route] of [[agent, hub, ""], [hub, agent, "&to=site"]] as const) {
      for (const size of [0, 2_500_000]) {
        const asking = ask(from, `channel=q${route}`, randomBytes(size));
        const [request] = await to.api.claim({ channel: "q", wait_ms: 20_000 });
        assert.ok(request.expects_reply === true && request.reply_within_ms <= 30_000);
        const path = `/v1/inbox/reply?receipt=${request.receipt}`;
        const reply = () => to.api.expect(200, "POST", path, request.payload, { "content-type": "image/png" });
        assert.deepEqual([await reply(), await reply()], [{ settled: 1, stale: 0 }, { settled: 0, stale: 1 }]);
        const { status, bytes, headers } = await asking;
        assert.deepEqual([status, headers.get("content-type"), bytes], [200, "image/png", request.payload]);
      }
    }
  });

  await t.step("without a reply it gets 504, and is not handed out later", async () => {
    const { status, json } = await ask(agent, "channel=q&timeout=200ms");
    assert.deepEqual([status, json.code], [504, "timeout"]);
    await until("it has expired, and left no dead letter", async () => {
      return (await hub.json(["inbox", "list", "--channel", "q"])).messages.length === 0;
    });
    for (const wrong of ["timeout=0", "timeout=2h", "ttl=5s", "channel=stowline.replies"]) {
      assert.equal((await ask(agent, wrong)).status, 400, wrong);
    }
  });

  await t.step("the client, a program and the command line ask and reply", async () => {
    const program = await startNode({ config: agent.config, attach: true, log() {} });
    await using _stop = { [Symbol.asyncDispose]: program.stop };
    const [centre, stop] = [new Client(hub.api), new AbortController()];
    const consumers = [centre, program].map((each) =>
      each.consume(async (request) => {
        if (await request.text() === "bad") throw new DeadLetter("never");
        if (request.expectsReply) await request.reply(`re ${await request.text()}`, { contentType: "text/plain" });
      }, { channel: "q", signal: stop.signal })
    );
    const request = { type: "t", channel: "q", payload: "Grüße" };
    for (const [asker, to] of [[program, undefined], [centre, "site"]] as const) {
      const reply = await asker.request({ ...request, to });
      assert.deepEqual([await reply.text(), reply.contentType], ["re Grüße", "text/plain"]);
      await assert.rejects(asker.request({ ...request, to, payload: "bad" }), { code: "refused", message: /never/ });
      await assert.rejects(asker.request({ ...request, to, channel: "deaf", timeoutMs: 50 }), { code: "timeout" });
    }
    stop.abort();
    await Promise.all(consumers);

    const asking = agent.run(["ask", "--type", "t", "--channel", "shell"], { stdin: "question" });
    const { receipt } = await hub.json(["receive", "--channel", "shell", "--wait", "30s", "--max", "1"]);
    await hub.run(["reply", receipt], { stdin: "answer" });
    assert.equal((await asking).stdout, "answer");
  });

  await t.step("a webhook's response is the reply, and its error a refusal", async () => {
    await using receiver = startReceiver(({ text }) =>
      text === "known" ? Response.json({ name: "x".repeat(200_000) }) : new Response("no patient", { status: 404 })
    );
    await add(hub, "web", "webhook-sink", { url: `http://127.0.0.1:${receiver.port}/`, channel: "web" });
    assert.equal((await ask(agent, "channel=web", "known")).json.name.length, 200_000);
    const { status, json } = await ask(agent, "channel=web", "unknown");
    assert.deepEqual([status, json.detail], [502, "The request was refused. The webhook answered 404: no patient"]);
  });

  await t.step("a device's query gets the central system's own response, or a refusal in time", async () => {
    const response = (id: string, code = "AA") =>
      `MSH|^~\\&|||||||RSP^K22|r${id}|P|2.5\rMSA|${code}|${id}\rQAK|t|OK\r${"PID|1||4711||M\xfcller\r".repeat(5000)}`;
    await using central = await startTcp((socket) =>
      onFrames(socket, (_text, id) => {
        if (id === "enhanced") socket.write(ackFrame(`CA|${id}`));
        socket.write(framed(response(id, id === "wrong" ? "AE" : "AA")));
      })
    );
    const [port, deafPort] = [await reservePort(), await reservePort()];
    const source = { answer: "application", listen: `127.0.0.1:${port}`, channel: "hl7" };
    await add(hub, "lis", "mllp-sink", { url: `mllp://127.0.0.1:${central.port}`, channel: "hl7" });
    await add(agent, "device", "mllp-source", source);
    await add(agent, "deaf", "mllp-source", {
      ...source,
      listen: `127.0.0.1:${deafPort}`,
      channel: "deaf",
      ttl: "200ms",
    });
    for (const name of ["device", "deaf"]) await untilState(agent, name, "running");
    const query = (id: string, more = "") => oru(id, "1", more).replace("ORU^R01", "QBP^Q22");
    using device = rawSender(port);
    for (const id of ["1", "1"]) assert.ok(await device.ask(query(id)) === response(id));
    assert.ok(await device.ask(query("wrong")) === response("wrong", "AE"));
    assert.match(await device.ask(query("enhanced", "|||AL|AL")), /\rMSA\|CA\|enhanced/);
    assert.ok(await until("the response follows", () => device.acks()[4]) === response("enhanced"));

    using unheard = rawSender(deafPort);
    assert.match(await unheard.ask(query("2")), /\|ACK\^Q22\^ACK\|.*\rMSA\|AR\|2\|.*did not answer in time.*\rERR\|/);
    await untilState(agent, "deaf", "failing", /No reply came within 200ms/);
  });

  await t.step("a request that the far system never answers holds up the next only until it times out", async () => {
    const heard: string[] = [];
    await using http = await startTcp((socket) =>
      socket.on("data", (bytes) => {
        if (bytes.includes("|slow|")) heard.push("webhook-sink");
        if (bytes.includes("|next|")) socket.end("HTTP/1.1 200 OK\r\ncontent-length: 11\r\n\r\nMSA|AA|next");
      })
    );
    await using mllp = await startTcp((socket) =>
      onFrames(socket, (_text, id) => id === "slow" ? heard.push("mllp-sink") : socket.write(ackFrame(`AA|${id}`)))
    );
    const urls = { "webhook-sink": `http://127.0.0.1:${http.port}/`, "mllp-sink": `mllp://127.0.0.1:${mllp.port}` };
    await Promise.all(
      Object.entries(urls).map(async ([type, url]) => {
        await add(hub, type, type, { url, channel: type, timeout: "5m" });
        await untilState(hub, type, "running");
        await until("the far system has a request", async () => {
          assert.equal((await ask(agent, `channel=${type}&timeout=1s`, oru("slow"))).status, 504);
          return heard.includes(type);
        });
        assert.match(textOf(await ask(agent, `channel=${type}&timeout=20s`, oru("next"))), /MSA\|AA\|next/);
        await until(
          "it is counted",
          async () =>
            (await hub.api.status()).integrations.find(({ name }) => name === type).left_out.request_timed_out,
        );
      }),
    );
  });

  await t.step("an outcome comes back in a bundle", async () => {
    const island = await lab.agent(hub, {}, "island");
    const { message_id } = await island.json(["send", "--type", "t", "--channel", "far", "--confirm"], { stdin: "x" });
    await island.run(["export", join(lab.dir, "up")]);
    await hub.run(["import", join(lab.dir, "up")]);
    await hub.api.receive(1, { channel: "far" });
    assert.equal((await hub.json(["export", join(lab.dir, "down"), "--to", "island"])).messages, 0);
    await island.run(["import", join(lab.dir, "down")]);
    assert.equal((await island.json(["outbox", "show", message_id])).outcome, "consumed");
  });

  await t.step("a released agent sees nothing new, and its hub says that it cannot answer", async () => {
    await using released = new Lab(RELEASED);
    const old = await (await released.agent(hub, {}, "old")).start();
    const { message_id } = await hub.api.send("x", { to: "old", confirm: "true" });
    const [received] = await old.api.receive(1);
    assert.deepEqual([received.text, received.metadata], ["x", {}]);
    assert.match((await untilOutcome(hub, message_id, "unconfirmed")).outcome_reason, /older release/);
    const { status, json } = await ask(hub, "to=old");
    assert.deepEqual([status, /cannot reply/.test(json.detail)], [409, true]);
  });

  await t.step("a request and its reply pass the backlog of a channel that drains first", async () => {
    const ways = [[agent, {}], [hub, { to: "site" }]] as const;
    await Promise.all(ways.map(async ([node]) => {
      await node.stop();
      node.configure({ tunnel: { max_rate: "32KB" } });
      await node.start();
    }));
    // Two minutes' worth each way, on a channel that is listed before the request's.
    const line = () => ({ channel: "bulk", payload_base64: randomBytes(2000).toString("base64") });
    for (const [node, to] of ways) await node.api.sendBatch(Array.from({ length: 2000 }, () => ({ ...line(), ...to })));
    for (const [node] of ways) await node.api.receive(1, { channel: "bulk" });
    const asking = ask(agent, "channel=last&timeout=60s");
    const [{ receipt }] = await hub.api.claim({ channel: "last", wait_ms: 30_000 });
    await hub.api.expect(200, "POST", `/v1/inbox/reply?receipt=${receipt}`, "answer");
    assert.equal(textOf(await asking), "answer");
    for (const [node] of ways) assert((await node.api.status()).outbox.pending > 1000);
  });
});
