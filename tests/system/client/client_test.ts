import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Client, ClientError, type ConsumeOptions, DeadLetter, type Handler } from "../../../client.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

/** Runs a consumer until it is disposed of. */
function consuming(client: Client, handler: Handler, options: ConsumeOptions = {}) {
  const stop = new AbortController();
  const done = client.consume(handler, { ...options, signal: stop.signal });
  return { stop: () => stop.abort(), [Symbol.asyncDispose]: () => (stop.abort(), done) };
}

/** Stands before a node. `answer` may pass a request on, and may then say something else. */
function proxy(target: string, answer: (forward: () => Promise<Response>) => Response | Promise<Response>) {
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    const { pathname, search } = new URL(request.url);
    const init = { method: request.method, headers: request.headers, body: await request.bytes() };
    return answer(() => fetch(target + pathname + search, init));
  });
  return Object.assign(server, { url: `http://127.0.0.1:${server.addr.port}` });
}

Deno.test("client", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const [site, centre] = [new Client(agent.api), new Client(hub.api)];
  const deliver = async (channel: string, ...payloads: string[]) => {
    await site.sendBatch(payloads.map((payload) => ({ type: "t", channel, payload })));
    await agent.api.untilDrained();
  };
  const untilEmpty = () =>
    until("the inbox is empty", async () => {
      const { ready, leased } = (await hub.api.status()).inbox;
      return ready + leased === 0;
    });

  await t.step("small and large payloads arrive whole, with all that describes them", async () => {
    const large = new Uint8Array(randomBytes(3_000_000));
    const heading = { type: "größe", channel: "süd", correlationId: "a&b=c", contentType: "x/y" };
    const sent = [
      { payload: "Grüße\r\n", bytes: new TextEncoder().encode("Grüße\r\n"), metadata: { "Patient Id": " 1\n" } },
      { payload: "", bytes: new Uint8Array(0), metadata: {} },
      { payload: large.subarray(7, 70_000), bytes: large.slice(7, 70_000), metadata: {} },
      { payload: large, bytes: large, metadata: { ward: "東 3" } },
      { payload: new Blob([large]), bytes: large, metadata: {} },
    ];
    const expected = [];
    for (const { payload, bytes, metadata } of sent) {
      const receipt = await site.send({ ...heading, payload, metadata: metadata as never, ttlMs: 600_000 });
      expected.push({ ...receipt, ...heading, metadata, from: "site", attempt: 1, size: bytes.length, payload: bytes });
    }
    const received: unknown[] = [];
    await using _ = consuming(centre, async ({ bytes, stream, text: _text, ...rest }) => {
      const payload = await bytes();
      assert.deepEqual(await new Response(await stream()).bytes(), payload);
      received.push({ ...rest, payload });
    });
    await until("all have come", () => received.length === sent.length);
    assert.deepEqual(received, expected);
  });

  await t.step("a send whose answer is lost is stored once, and Retry-After is waited out", async () => {
    for (const payload of ["small", new Blob(["streamed"])]) {
      const times: number[] = [];
      await using lossy = proxy(agent.api.url, async (forward) => {
        const response = await forward();
        if (times.push(performance.now()) === 2) return response;
        assert.equal(response.status, 202);
        await response.body?.cancel();
        return new Response("busy", { status: 503, headers: { "retry-after": "1" } });
      });
      const { id } = await new Client({ url: lossy.url, token: agent.api.token }).send({ type: "t", payload });
      assert(times[1]! - times[0]! >= 990);
      await agent.api.untilDrained();
      assert.deepEqual((await hub.api.receive(1)).map((message) => message.message_id), [id]);
    }
  });

  await t.step("a refusal is not retried, and says why", async () => {
    const message = { type: "t", payload: "" };
    await assert.rejects(site.send({ ...message, type: "" }), {
      code: "invalid_request",
      status: 400,
      message: /needs a type/,
    });
    await assert.rejects(site.send({ ...message, payload: {} as never }), /JSON.stringify/);
    await assert.rejects(site.send({ ...message, payload: new Blob([]), metadata: { Ward: "3" } }), /HTTP headers/);
    await assert.rejects(new Client({ ...agent.api, token: "wrong" }).consume(() => {}), { code: "unauthorized" });
    assert.throws(() => new Client({ url: "localhost:7400", token: "t" }), /http:\/\/127/);
    assert.throws(() => new Client({ url: agent.api.url, token: undefined as never }), /peer add/);
  });

  await t.step("a failing message holds back its own channel only, and a DeadLetter lets the next pass", async () => {
    await deliver("a", "a1", "bad", "a2");
    const handled: string[] = [];
    const errors: unknown[] = [];
    await using _ = consuming(centre, async (message) => {
      const text = await message.text();
      if (text === "a1" && !handled.includes("b1")) throw new Error("not yet");
      if (text === "bad") throw new DeadLetter("no such patient");
      handled.push(text);
    }, { retryDelayMs: 50, onError: (error) => errors.push(error) });
    await until("it has failed twice", () => errors.length >= 2);
    await deliver("b", "b1");
    await untilEmpty();
    assert.deepEqual(handled, ["b1", "a1", "a2"]);
    const { messages } = await hub.json(["inbox", "list", "--status", "dead_letter"]);
    assert.deepEqual(messages.map(({ reason }: { reason: string }) => reason), ["no such patient"]);
  });

  await t.step("a slow handler keeps its lease, and stopping gives back what was not begun", async () => {
    await deliver("slow", "1", "2");
    const [begun, finish] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
    {
      await using consumer = consuming(centre, () => (begun.resolve(), finish.promise), { leaseMs: 3000 });
      await begun.promise;
      const stolen = await hub.api.claim({ wait_ms: 4000 });
      consumer.stop();
      finish.resolve();
      assert.deepEqual(stolen, []);
    }
    const rest = await hub.api.claim();
    assert.deepEqual(rest.map(({ text, attempt }: { text: string; attempt: number }) => [text, attempt]), [["2", 1]]);
    await hub.api.settle("ack", rest);
  });

  await t.step("both ends outlive a killed node, and a send gives up or is aborted when told to", async () => {
    const handled: string[] = [];
    const errors: unknown[] = [];
    await using _ = consuming(site, async (message) => handled.push(await message.text()), {
      onError: (error) => errors.push(error),
    });
    await agent.kill();
    const message = { type: "t", payload: "late" };
    await assert.rejects(new Client({ ...agent.api, retryForMs: 0 }).send(message), { code: "network" });
    await assert.rejects(site.send(message, { signal: AbortSignal.timeout(50) }), { name: "TimeoutError" });
    await Promise.all([site.send(message), agent.start(), centre.send({ type: "t", to: "site", payload: "down" })]);
    assert.equal((await hub.api.receive(1))[0].text, "late");
    await until("the consumer is back", () => handled.join() === "down");
    assert(errors[0] instanceof ClientError);
  });
});
