// `cluster move` takes all of a hub's messages, or none.
import assert from "node:assert/strict";
import { join } from "node:path";
import { openServices, type Services } from "../../../src/app/services.ts";
import { moveIntoCluster } from "../../../src/operations/move/into_nats.ts";
import { arrival, letter, payloads, read } from "../../support/contracts/mailboxes.ts";
import { quietRuntime, writeConfig } from "../../support/in_process.ts";
import { NatsLab } from "../../support/nats.ts";

/** A stopped hub whose own store the test fills. */
async function hubToMove(nats: NatsLab, cluster: object = {}) {
  const dir = join(nats.dir, "hub");
  Deno.mkdirSync(dir);
  const tunnel = { listen: "127.0.0.1:0" };
  const single = await openServices(writeConfig(dir, { tunnel }), quietRuntime(), "node");
  const config = { ...single.config, cluster: nats.settings(cluster).cluster };
  await single[Symbol.asyncDispose]();
  return await openServices(config, quietRuntime(), "command");
}

const move = (hub: Services) => moveIntoCluster(hub, hub.cluster!.stores, "test");
const inCluster = async ({ inbox, outbox }: Services) => [...await inbox.lanes(), ...await outbox.lanes()];

Deno.test("a move with too many channels takes nothing, and works once one is empty", async () => {
  await using nats = await NatsLab.start(1);
  await using hub = await hubToMove(nats);
  const { inbox, outbox } = hub.local;
  // Two lanes in turn, so that their runs skip sequences, and more than a page of each.
  const texts = Array.from({ length: 2400 }, (_, index) => `${index}`);
  await outbox.send("app", texts.map((text, index) => letter(text, { channel: index % 2 ? "odd" : "even" })));
  await Promise.all(
    texts.slice(0, 101).map((id) => inbox.writerFor("ward").accept(`c${id}`, undefined, [arrival(`m${id}`)])),
  );
  await assert.rejects(move(hub), /ward has messages on 101 channels in the inbox/);
  assert.deepEqual(await inCluster(hub), []);

  await inbox.purge({ ids: ["m0"] }, "test");
  assert.deepEqual(await move(hub), { peers: 0, outbox: 2400, inbox: 100, ids: 101 });
  assert.deepEqual(payloads(await read(hub.outbox.readerFor("ward"), "odd")), texts.filter((_, index) => index % 2));
  assert.deepEqual((await outbox.list({}, 1)).messages, []);
});

Deno.test("a move that the cluster has no room for takes nothing", async () => {
  await using nats = await NatsLab.start(1);
  await using hub = await hubToMove(nats, { max_bytes: 16 << 20 });
  await hub.local.outbox.send("app", [letter("small")]);
  await hub.local.outbox.send("app", [letter(new Uint8Array(15_000_000), { channel: "scans" })]);
  await assert.rejects(move(hub), /The move needs .* and the cluster has room for 14 MiB/);
  assert.deepEqual(await inCluster(hub), []);
});
