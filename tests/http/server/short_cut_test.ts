// A connection starts on the short cut and may be handed to node:http at any byte. No client may be able to tell.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { connect } from "node:net";
import { setTimeout as pause } from "node:timers/promises";
import { PlainSends } from "../../../src/http/server/plain_send.ts";
import { Dice } from "../../../scripts/simulation/dice.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const request = (token: string, body: string, more = "", query = "type=t") =>
  `POST /v1/messages?${query} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer ${token}\r\n${more}` +
  `Content-Length: ${body.length}\r\n\r\n${body}`;
const HEALTH = "GET /healthz HTTP/1.1\r\nhost: x\r\n\r\n";

async function dial(node: TestNode) {
  const socket = connect({ host: "127.0.0.1", port: node.apiPort, noDelay: true, allowHalfOpen: true });
  const state = { text: "", ended: false };
  socket.setEncoding("utf8").on("data", (text) => state.text += text).on("error", () => {});
  for (const event of ["end", "close"]) socket.on(event, () => state.ended = true);
  await once(socket, "connect");
  const answers = () => state.text.match(/HTTP\/1\.1 \d+[^]*?\r\n\r\n\{[^]*?\}(?=HTTP|$)/g) ?? [];
  const answered = async (
    count: number,
  ) => (await until(`${count} answers`, () => answers().length >= count), answers());
  return { socket, state, answered, [Symbol.dispose]: () => void socket.destroy() };
}

Deno.test("only one whole request of the plainest form is taken", () => {
  const read = (text: string) => new PlainSends().read(Buffer.from(text, "latin1"));
  const plain = request("k", "body", "Stowline-Meta-Ward: 3 b\r\nConnection: Keep-Alive\r\n");
  const { url, headers, arrived } = read(plain)!;
  assert.deepEqual([url, headers.get("stowline-meta-ward"), Buffer.from(arrived!).toString()], [
    "/v1/messages?type=t",
    "3 b",
    "body",
  ]);
  const odd = [
    "Transfer-Encoding: chunked",
    "content-length: 4",
    "Expect: 100-continue",
    "Connection: close",
    "Upgrade: h2c",
    "A : b",
    "A:b",
    "A: b ",
    "A: b\r\n c",
    "A: b\nC: d",
    "A: \xe9",
    "A: \0",
    "host: y",
  ];
  const others = [
    ...odd.map((header) => request("k", "body", `${header}\r\n`)),
    ...["+4", "0x4", "4.0", "4, 4", "3", "5"].map((length) => plain.replace("Length: 4", `Length: ${length}`)),
    ...["HTTP/1.0", "HTTP/1.1 "].map((version) => plain.replace("HTTP/1.1", version)),
    plain.replace("Host: x\r\n", ""),
    plain.replace("messages?", "messages/batch?"),
    `\r\n${plain}`,
    plain + plain,
    request("k", "body", `A: ${"b".repeat(9000)}\r\n`),
  ];
  for (const text of others) assert.equal(read(text), undefined, JSON.stringify(text));
});

Deno.test("the short cut", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({}, { limits: { body_timeout: "2s", max_message_bytes: 300_000 } });
  const { token } = agent.api;

  await t.step("answers as node:http does", async () => {
    const requests = [
      request(token, "one", "Idempotency-Key: k\r\n"),
      request(token, "two", "Idempotency-Key: k\r\n"),
      request("wrong", "x"),
      request(token, "x", "", "type=t&colour=r%C3%B6d"),
      request(token, "x", "Content-Encoding: gzip\r\n"),
    ];
    await agent.api.send(new TextEncoder().encode("one"), { type: "t" }, { "idempotency-key": "k" });
    using short = await dial(agent);
    using long = await dial(agent);
    long.socket.write(HEALTH);
    await long.answered(1);
    const fields = (answer: string) => answer.toLowerCase().replace(/date: .*/, "date").split("\r\n").sort();
    for (const [index, text] of requests.entries()) {
      for (const { socket } of [short, long]) socket.write(text);
      const [actual, expected] = [(await short.answered(index + 1)).at(-1)!, (await long.answered(index + 2)).at(-1)!];
      assert.deepEqual(fields(actual), fields(expected));
    }
    assert.deepEqual((await short.answered(5)).map((answer) => answer.slice(9, 12)), [
      "200",
      "422",
      "401",
      "400",
      "400",
    ]);
    // The one trace that it leaves.
    assert.deepEqual([short, long].map(({ state }) => state.text.includes("\r\ndate: ")), [true, false]);
    await hub.api.receive(1);
  });

  await t.step("keeps every byte in order, wherever a stream is cut and however it is pipelined", async () => {
    const sent: string[] = [];
    for (let seed = 0; seed < 60; seed++) {
      const dice = new Dice(seed);
      using client = await dial(agent);
      const bodies = Array.from({ length: 5 }, (_, index) => `${seed}.${index} `.repeat(dice.pick([1, 1, 50, 30_000])));
      for (const [index, body] of bodies.entries()) {
        const text = request(token, body);
        const cuts = dice.chance(0.7) ? [] : [dice.between(1, 60), dice.between(60, text.length)];
        for (const [at, from] of [0, ...cuts].entries()) {
          client.socket.write(text.slice(from, cuts[at]));
          if (dice.chance(0.3)) await pause(1);
        }
        if (dice.chance(0.6)) await client.answered(index + 1);
      }
      const ids = (await client.answered(5)).map((answer) => /"message_id":"(.*?)"/.exec(answer)![1]);
      sent.push(...bodies.map((body, index) => `${ids[index]} ${body}`));
    }
    const received = await hub.api.receive(sent.length);
    assert.deepEqual(received.map(({ message_id, text }) => `${message_id} ${text}`).sort(), sent.sort());
  });

  await t.step("answers a client that has closed its own half", async () => {
    using client = await dial(agent);
    client.socket.end(request(token, "last words"));
    assert.match((await client.answered(1))[0]!, /^HTTP\/1.1 202/);
    await until("the node closes too", () => client.state.ended);
  });

  await t.step("keeps a request that one read does not bring whole, and refuses one that ends early", async () => {
    const text = request(token, "long ".repeat(20_000));
    assert.deepEqual(
      [70, 1000, text.length].map((end) => new PlainSends().sizeOfBegun(Buffer.from(text.slice(0, end)))),
      [
        undefined,
        text.length,
        undefined,
      ],
    );
    await hub.api.receive(1);
    using client = await dial(agent);
    client.socket.write(text);
    assert.match((await client.answered(1))[0]!, /^HTTP\/1.1 202/);
    assert.equal((await hub.api.receive(1))[0]!.text, "long ".repeat(20_000));
    client.socket.end(text.slice(0, 1000));
    assert.match((await client.answered(2))[1]!, /^HTTP\/1.1 503[^]*cut off/);
  });

  await t.step("drops a connection that never asks, and keeps one that has", async () => {
    using used = await dial(agent);
    used.socket.write(request(token, "x"));
    await used.answered(1);
    using silent = await dial(agent);
    await until("it is dropped", () => silent.state.ended);
    assert.match(silent.state.text, /^HTTP\/1.1 408/);
    used.socket.write(request(token, "x"));
    await used.answered(2);
  });

  await t.step("a revoked token stops working on an open connection, and a stop closes it", async () => {
    const app = await agent.client("app", "--scope", "messages:send");
    using client = await dial(agent);
    client.socket.write(request(app.token, "x"));
    await client.answered(1);
    await agent.run(["peer", "disable", "app"]);
    client.socket.write(request(app.token, "x"));
    assert.deepEqual((await client.answered(2)).map((answer) => answer.slice(9, 12)), ["202", "401"]);
    await agent.stop();
    await until("it is closed", () => client.state.ended);
  });
});
