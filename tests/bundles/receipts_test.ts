import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { DAY_MS } from "../../src/base/text/units.ts";
import { BundleReceipts } from "../../src/messages/inbox/bundle_receipts.ts";
import { Sites } from "./sites.ts";

const HOUR_MS = 3_600_000;

Deno.test("a rejection survives a lost bundle, holds its place, and spares the message once it is replayed", async () => {
  await using sites = await Sites.open();
  const { hub, agent } = sites;
  await hub.reopen(() => hub.limit = "1KiB");
  const [big] = [await agent.send("big", { size: 2000 }), await agent.send("after")];
  const outward = await agent.export();
  assert.equal((await hub.import(outward)).rejected, 1);
  await hub.export();
  await hub.reopen(() => {
    hub.limit = "1MiB";
    assert(!Deno.readTextFileSync(join(hub.dir, "data/stowline.db")).includes("refused it"));
  });
  await hub.import(outward);
  assert.deepEqual(await hub.receive(), ["after"]);

  const answer = await hub.export();
  const { acked, deadLetters } = await agent.import(answer);
  assert.deepEqual([acked, deadLetters], [1, 1]);
  assert.match((await agent.held())[0]!.reason!, /larger than the limit of 1 KiB/);
  await agent.services.outbox.retry({}, "test");
  await agent.import(answer);
  await agent.import(await hub.export());
  assert.equal(await agent.statusOf(big), "pending");
  await sites.roundTrip();
  assert.deepEqual([await hub.receive(), await agent.statusOf(big)], [["big"], "acked"]);
});

Deno.test("receipts from before a restore touch no message of the restored store", async () => {
  await using sites = await Sites.open();
  const { hub, agent } = sites;
  const [data, backup] = [join(agent.dir, "data"), join(agent.dir, "backup")];
  await hub.reopen(() => hub.limit = "1KiB");
  const big = await agent.send("big", { size: 2000 });
  await agent.reopen(() => cpSync(data, backup, { recursive: true }));
  const first = await agent.send("first");
  await hub.import(await agent.export());
  await agent.reopen(() => cpSync(backup, data, { recursive: true }));
  const second = await agent.send("second");
  assert.equal(second.slice(-12), first.slice(-12), "the sequence is used again");
  await agent.import(await hub.export());
  assert.deepEqual([await agent.statusOf(big), await agent.statusOf(second)], ["pending", "pending"]);
  await sites.roundTrip();
  assert.deepEqual(await hub.receive(), ["first", "second"]);
  assert.deepEqual([await agent.statusOf(big), await agent.statusOf(second)], ["dead_letter", "acked"]);
});

Deno.test("an agent's receipts cannot settle another agent's message, by its id or by its sequence", async () => {
  await using sites = await Sites.open();
  const { hub, agent } = sites;
  const own = await hub.send("own");
  const heading = { type: "test", correlationId: "", contentType: "", metadata: {} };
  const message = { peer: "other", channel: "default", heading, payload: new Uint8Array(1) };
  const { id, sequence } = (await hub.services.outbox.send("test", [message]))[0]!;
  await new BundleReceipts(agent.services.local.store, "hub").owe([{ id, sequence }, { id: own, sequence }], true);
  await hub.import(await agent.export());
  assert.deepEqual([await hub.statusOf(own), await hub.statusOf(id)], ["acked", "pending"]);
});

Deno.test("a bundle found after its ids were forgotten repeats nothing, and an old dead letter still crosses", async () => {
  await using sites = await Sites.open();
  const { hub, agent } = sites;
  const old = await agent.send("old", { channel: "other" });
  const outcome = { kind: "rejected", reason: "Not now." } as const;
  await agent.services.outbox.readerFor("hub").settle("other", [{ id: old, sequence: 1, outcome }]);
  await agent.send("once");
  const stray = await agent.export();
  await sites.roundTrip();
  assert.deepEqual(await hub.receive(), ["once"]);
  sites.aheadMs += 8 * DAY_MS;
  await sites.roundTrip();
  assert.match((await hub.import(stray)).held.get("default")!.reason, /could be repeats/);
  await agent.services.outbox.retry({}, "test");
  await sites.roundTrip();
  assert.deepEqual(await hub.receive(), ["old"]);
});

Deno.test("time on the way counts against a time to live, unless the age is ignored", async () => {
  await using sites = await Sites.open();
  const { hub, agent } = sites;
  const stale = await agent.send("stale", { ttlMs: HOUR_MS });
  await agent.send("fresh", { ttlMs: 3 * HOUR_MS });
  await hub.send("trusted", { ttlMs: HOUR_MS });
  const [up, down] = [await agent.export(), await hub.export()];
  sites.aheadMs += 2 * HOUR_MS;
  assert.equal((await hub.import(up)).expired, 1);
  assert.deepEqual(await hub.receive(), ["fresh"]);
  assert.equal((await hub.services.inbox.find(stale))?.cause, "expired");
  await agent.import(down, { ignoreAge: true });
  assert.deepEqual(await agent.receive(), ["trusted"]);

  assert.equal((await agent.export()).messages, 1);
  assert.equal(await agent.statusOf(stale), "dead_letter");
  await agent.import(await hub.export());
  assert.deepEqual(await agent.held(), []);
});

Deno.test("a short retry delay is waited out, and a long one holds back its channel only", async () => {
  await using sites = await Sites.open();
  const { hub, agent } = sites;
  for (const [index, [channel, retryAfterMs]] of ([["soon", 300], ["late", HOUR_MS]] as const).entries()) {
    const id = await agent.send(`${channel} 1`, { channel });
    await agent.send(`${channel} 2`, { channel });
    const outcome = { kind: "busy", reason: "Busy.", retryAfterMs } as const;
    await agent.services.outbox.readerFor("hub").settle(channel, [{ id, sequence: 2 * index + 1, outcome }]);
  }
  const bundle = await agent.export();
  assert.deepEqual(bundle.left.map(({ channel, messages }) => [channel, messages]), [["late", 2]]);
  await hub.import(bundle);
  assert.deepEqual(await hub.receive(), ["soon 1", "soon 2"]);
  await agent.services.outbox.retry({ status: "retryable" }, "test");
  await sites.roundTrip();
  assert.deepEqual(await hub.receive(), ["late 1", "late 2"]);
});

Deno.test("a peer's resources hold in both directions", async () => {
  await using sites = await Sites.open();
  const { hub, agent } = sites;
  await hub.send("kept", { channel: "closed" });
  const refused = await agent.send("refused", { channel: "closed" });
  await agent.send("allowed", { channel: "open" });
  await hub.services.peers.updatePeer("site", { resources: ["channel:open"] }, "test");
  await sites.roundTrip();
  assert.deepEqual([await hub.receive(), await agent.receive()], [["allowed"], []]);
  assert.match((await agent.services.outbox.find(refused))!.reason!, /may not use channel "closed"/);
  assert.match((await hub.export()).left[0]!.reason, /may not use this channel/);
});

Deno.test("a damaged spool file becomes a dead letter, and the rest of its channel crosses", async () => {
  await using sites = await Sites.open();
  const { hub, agent } = sites;
  const large = await agent.send("large", { size: 1_200_000 });
  await agent.send("after");
  const { spool } = agent.services.local.store.paths;
  for (const { name } of Deno.readDirSync(spool)) Deno.truncateSync(join(spool, name), 500_000);
  await sites.roundTrip();
  assert.deepEqual(await hub.receive(), ["after"]);
  assert.deepEqual((await agent.held()).map(({ id, cause }) => [id, cause]), [[large, "damaged"]]);
});

Deno.test("an export that is interrupted, or finds its name taken at the end, leaves nothing of its own", async () => {
  await using sites = await Sites.open();
  await sites.agent.send("large", { size: 1_200_000 });
  const names = () => [...Deno.readDirSync(sites.dir)].map(({ name }) => name).sort();
  const stop = new AbortController();
  await assert.rejects(sites.agent.export({ signal: stop.signal, progress: () => stop.abort() }), /interrupted/);
  assert.deepEqual(names(), ["agent", "hub"]);
  const path = join(sites.dir, "taken");
  await assert.rejects(sites.agent.export({ path, progress: () => Deno.writeTextFileSync(path, "mine") }), /exists/);
  assert.deepEqual([names(), Deno.readTextFileSync(path)], [["agent", "hub", "taken"], "mine"]);
});
