import assert from "node:assert/strict";
import { Client, ClientError, DeadLetter, type IncomingMessage } from "../../../client.ts";
import { type AttachedNode, type NewPeer, type NodeOptions, type NodeTransaction, startNode } from "../../../embed.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { checkNamespace } from "./namespace_contract.ts";

const text = (bytes?: Uint8Array) => bytes && new TextDecoder().decode(bytes);

async function embed({ config }: TestNode, options: Partial<NodeOptions> = {}) {
  const lines: string[] = [];
  const node = await startNode({ config, log: (line) => lines.push(line), ...options });
  return { ...node, lines, [Symbol.asyncDispose]: node.stop };
}

/** Resolves once listeners have heard all that was committed before. */
async function listenersAreCurrent(node: AttachedNode) {
  const heard = Promise.withResolvers();
  const stop = node.listen("marker", heard.resolve);
  await node.notify("marker");
  await heard.promise;
  stop();
}

Deno.test("a node in a program", async (t) => {
  await using lab = new Lab();
  const hub = await (await lab.hub()).start();
  const agent = await lab.agent(hub);
  await using node = await embed(agent);

  await t.step("sends as the client does", async () => {
    const message = { type: "t", payload: "Grüße", idempotency_key: "k", metadata: { Ward: "3", no: undefined! } };
    const receipt = await node.send(message);
    assert.deepEqual(await node.send(message), receipt);
    await assert.rejects(node.send({ ...message, payload: "other" }), { code: "idempotency_conflict" });
    await assert.rejects(node.sendBatch([{ type: "t", payload: "lost" }, { type: "", payload: "" }]), ClientError);
    for (const wrong of [{ type: "" }, { ttl: "1M" }, { chanel: "a" }, { idempotency_key: "k" }]) {
      const batch = [{ type: "t", payload: "lost" }, { type: "t", payload: "", ...wrong }];
      await assert.rejects(node.sendBatch(batch), { name: "ClientError", message: /^Message 2: / });
    }
    const bytes = new Uint8Array(2_000_000).fill(65);
    const sending = node.sendBatch([{ type: "t", payload: bytes }, { type: "t", payload: new Blob(["blob"]) }]);
    bytes.fill(66);
    await sending;
    const received: unknown[] = [];
    const done = new AbortController();
    await new Client(hub.api).consume(async (one) => {
      if (received.push([(await one.text()).replace(/^A{2000000}$/, "large"), one.metadata]) === 3) done.abort();
    }, { signal: done.signal });
    assert.deepEqual(received, [["Grüße", { Ward: "3" }], ["large", {}], ["blob", {}]]);
    await until("it is acked", async () => (await node.messageState(receipt.id))?.status === "acked");
    assert.equal((await node.status()).tunnel.connected, true);
  });

  await t.step("consumes as the client does", async () => {
    const payloads = ["again", "dead", "x".repeat(2_000_000)];
    for (const payload of payloads) await hub.api.send(payload, { to: "site" });
    const seen: unknown[] = [];
    const stop = new AbortController();
    await node.consume(async (message: IncomingMessage) => {
      const payload = await new Response(await message.stream()).text();
      assert.ok(payload === await message.text());
      seen.push([payloads.indexOf(payload), message.attempt]);
      if (payload === "again" && message.attempt === 1) throw new Error("not yet");
      if (payload === "dead") throw new DeadLetter("never");
      if (payload.length > 1000) stop.abort();
    }, { signal: stop.signal, retryDelayMs: 1 });
    assert.deepEqual(seen, [[0, 1], [0, 2], [1, 1], [2, 1]]);
    assert.deepEqual((await node.status()).inbox, { ready: 0, leased: 0, dead_letter: 1 });
  });

  await t.step("keeps values", () => checkNamespace(node.kv.namespace("süd")));

  await t.step("a transaction commits values, sends and notices together, or none", async () => {
    const heard: string[] = [];
    for (const topic of ["kv:orders", "placed"]) node.listen(topic, () => heard.push(topic));
    const place = (last: (tx: NodeTransaction) => unknown = () => {}) =>
      node.transaction((tx) => {
        const orders = tx.kv.namespace("orders");
        const number = `${Number(text(orders.get("last")) ?? 0) + 1}`;
        orders.put("last", number);
        tx.send({ type: "order", channel: "orders", payload: number });
        tx.notify("placed");
        return last(tx) ?? number;
      });
    await assert.rejects(place(() => assert.fail("second thoughts")), /second thoughts/);
    await assert.rejects(place(async (tx) => tx.notify(await "late")), /must not be async/);
    await assert.rejects(place((tx) => assert.throws(() => tx.send({ type: "", payload: "" }))), /needs a type/);
    await assert.rejects(place((tx) => tx.send({ type: "t", payload: new Blob([]) })), /up to 1 MiB/);
    await listenersAreCurrent(node);
    assert.deepEqual(heard, []);

    const numbers = await Promise.all(Array.from({ length: 50 }, () => place()));
    assert.deepEqual(numbers, Array.from({ length: 50 }, (_, index) => `${index + 1}`));
    assert.deepEqual((await hub.api.receive(50, { channel: "orders" })).map((one) => one.text), numbers);
    assert.deepEqual(new Set(heard), new Set(["kv:orders", "placed"]));
  });

  await t.step("hears a command, the API and an attached program, until it stops listening", async () => {
    await using attached = await startNode({ config: agent.config, attach: true })
      .then((other) => ({ ...other, [Symbol.asyncDispose]: other.stop }));
    const heard = { here: 0, there: 0 };
    node.listen("kv:settings", () => assert.fail("a broken listener"));
    const stop = node.listen("kv:settings", () => heard.here++);
    attached.listen("kv:settings", () => heard.there++);
    const writes = [
      () => agent.run(["kv", "put", "settings", "a", "1"]),
      () => new Client(agent.api).kv.namespace("settings").delete("a"),
      () => attached.notify("kv:settings"),
    ];
    for (const [index, write] of writes.entries()) {
      await write();
      await until("both have heard", () => heard.here === index + 1 && heard.there === index + 1);
    }
    stop();
    await node.kv.namespace("settings").put("a", "2");
    await listenersAreCurrent(node);
    assert.equal(heard.here, 3);
    assert.match(node.lines.join(), /listener failed.*a broken listener/);
  });

  await t.step("reads of peers and credentials are synchronous and current", async () => {
    const rights = ["--scope", "relay:connect", "--resource", "service:gitea", "--fingerprint", "ed25519:AbC+/"];
    const { token } = await agent.client("relay", ...rights);
    const peer = node.peers.resolveFromToken(token)!;
    assert.deepEqual([peer.scopes, peer.resources], [["relay:connect"], ["service:gitea"]]);
    assert.deepEqual(node.peers.resolveFromFingerprint("ed25519:AbC+/"), peer);
    await node.peers.update("relay", { enabled: false });
    assert.equal(node.peers.resolveFromToken(token), undefined);
    const added = await node.peers.add({ peer_id: "added", scopes: ["status:read"] });
    assert.equal((await new Client({ url: node.apiUrl, token: added.token }).status()).role, "agent");
    await node.peers.remove("added");
    assert.equal(node.peers.get("added"), undefined);

    assert.equal(node.credentials.get("erp"), undefined);
    await agent.run(["credential", "put", "erp", "first"]);
    assert.equal(text(node.credentials.get("erp")), "first");
    await node.credentials.put("erp", "second");
    assert.equal(text(node.credentials.get("erp")), "second");
  });

  await t.step("stop ends the consumers, lets a send finish, and refuses later calls", async () => {
    const consuming = node.consume(() => {});
    const sending = node.send({ type: "t", payload: "last" });
    await Promise.all([node.stop(), consuming, sending]);
    await assert.rejects(node.send({ type: "t", payload: "late" }), { code: "unavailable" });
    assert.throws(() => node.credentials.get("erp"), { code: "unavailable" });
  });
});

Deno.test("a hub with a program's own identity provider and credential store", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const peers = new Map<string, NewPeer>([
    ["agent-token-of-the-program", { peer_id: "site", scopes: ["tunnel:connect"] }],
    ["reader", { peer_id: "reader", scopes: ["credentials:read"] }],
  ]);
  let isBroken = false;
  const listeners = new Set<() => void>();
  const announceChange = () => listeners.forEach((listener) => listener());
  await using node = await embed(hub, {
    identityProvider: {
      resolveFromToken: (token) => isBroken ? assert.fail(`no directory for ${token}`) : peers.get(token),
      list: () => peers.values(),
      onChange: (listener) => (listeners.add(listener), () => listeners.delete(listener)),
    },
    credentialStore: { get: (provider) => provider === "erp" ? "from the program" : undefined },
  });

  const reader = new Client({ url: node.apiUrl, token: "reader", retryForMs: 0 });
  assert.equal(text(await reader.credentials.get("erp")), "from the program");
  await hub.run(["credential", "put", "own", "from the node"]);
  assert.equal(text(node.credentials.get("own")), "from the node");
  await assert.rejects(node.credentials.put("erp", "x"), /program's own store/);

  const { join_token } = await node.peers.add({
    peer_id: "site",
    scopes: ["tunnel:connect"],
    token: "agent-token-of-the-program",
  });
  await node.peers.remove("site");
  const agent = await (await lab.node("site", ["agent", "--join", join_token!])).start();
  await node.send({ type: "t", to: "site", payload: "to the program's agent" });
  assert.equal((await agent.api.receive(1))[0].text, "to the program's agent");

  isBroken = true;
  await assert.rejects(reader.credentials.get("erp"), { code: "unavailable", message: /It threw an error\.$/ });
  announceChange();
  await agent.api.untilConnected(false);
  isBroken = false;
  await agent.api.untilConnected();
  peers.clear();
  announceChange();
  await agent.api.untilConnected(false);
});
