import assert from "node:assert/strict";
import { startNode } from "../../../embed.ts";
import { clusterHub } from "../../support/cluster_lab.ts";
import { Lab } from "../../support/lab.ts";
import { NatsLab } from "../../support/nats.ts";

Deno.test("a cluster's hub in a program sends and consumes, and refuses a send in a transaction", async () => {
  await using nats = await NatsLab.start(1);
  await using lab = new Lab();
  await using undo = new AsyncDisposableStack();
  const hub = await clusterHub(lab, "hub", nats.settings());
  const node = await startNode({ config: hub.config, log() {} });
  undo.defer(node.stop);
  const { join_token } = await node.peers.add({ peer_id: "site", scopes: ["tunnel:connect", "relay:connect"] });
  const agent = await (await lab.node("site", ["agent", "--join", join_token!])).start();

  const message = { type: "t", to: "site", channel: "cafe\u0301", payload: "down" };
  const putAndSend = node.transaction((tx) => {
    tx.kv.namespace("n").put("k", "v");
    tx.send(message);
  });
  await assert.rejects(putAndSend, /On a cluster/);
  assert.equal(await node.kv.namespace("n").get("k"), undefined);

  await node.send(message);
  assert.deepEqual((await agent.api.receive(1)).map(({ channel }) => channel), ["caf\u00e9"]);
  await agent.api.send("up", { channel: "caf\u00e9" });
  const done = new AbortController();
  const texts: string[] = [];
  await node.consume(async (incoming) => {
    texts.push(await incoming.text());
    done.abort();
  }, { channel: message.channel, signal: done.signal });
  assert.deepEqual(texts, ["up"]);
});
