// A NATS that has no room left.
import assert from "node:assert/strict";
import { arrival, claim, letter, read, settle } from "../../support/contracts/mailboxes.ts";
import { openHub } from "../../support/in_process.ts";
import { NatsLab } from "../../support/nats.ts";
import { until } from "../../support/wait.ts";

const ACCOUNT = `accounts { fleet { jetstream { max_file: 24MB }, users: [{ user: hub, password: unused }] } }
no_auth_user: hub`;

const SMALL = "max_file_store: 24MB";
const CASES = [
  { limit: "three servers' limit", servers: 3, jetstream: SMALL },
  { limit: "account's limit", servers: 1, extra: ACCOUNT },
  {
    limit: "limit of a server that another stream shares",
    servers: 1,
    jetstream: "max_file_store: 32MB",
    foreignMb: 9,
  },
];

for (const { limit, servers, jetstream, extra = "", foreignMb = 0 } of CASES) {
  Deno.test(`at the ${limit}, messages still leave, peers still change, and room comes back`, async () => {
    await using nats = await NatsLab.start(servers, () => extra, jetstream);
    if (foreignMb > 0) {
      await using admin = await nats.admin();
      await admin.streams.add({ name: "foreign", subjects: ["foreign"] });
      for (let left = foreignMb; left > 0; left--) {
        await admin.manager.jetstream().publish("foreign", new Uint8Array(1e6));
      }
    }
    await using one = await openHub(nats.settings());
    await using two = await openHub(nats.settings());
    for (const { subject } of [one, two]) await subject.cluster!.stores.load();
    const { inbox, outbox, peers } = two.subject;
    await peers.addPeer({ peer_id: "ward", auth_token_hash: "a".repeat(64) }, "test");
    const payload = new Uint8Array(400_000);
    await outbox.send("app", [letter(payload), letter(payload)]);
    const accept = async (hub: typeof one, id: string) =>
      (await hub.subject.inbox.writerFor("ward").accept("lab", undefined, [arrival(id, 1, payload)]))[0]!.kind;
    let count = 0;
    while (await accept(one, `m${count}`) === "accepted") count++;
    while (await accept(two, `m${count}`) === "accepted") count++;
    assert(count > 20, `${count} came in`);
    const { reserve } = two.subject.cluster!.stores.storage;
    assert.equal(await reserve.isHeld(), foreignMb === 0, "only room that hubs cannot see costs the filler");
    await assert.rejects(one.subject.outbox.send("app", [letter(payload)]), { code: "store_full" });

    await peers.updatePeer("ward", { enabled: false }, "test");
    const reader = outbox.readerFor("ward");
    await settle(reader, (await read(reader)).slice(0, 1), { kind: "rejected", reason: "no" });
    assert.equal(await outbox.purge({ status: "dead_letter" }, "test"), 1);
    for (let left = count; left > 0;) {
      const messages = await claim(inbox);
      assert(messages.length > 0);
      left -= await inbox.ack(messages.map(({ receipt }) => receipt));
    }
    await until("a new message is taken", async () => await accept(one, "later") === "accepted");
  });
}

Deno.test("ids count against max_bytes, and give way once their sender has let go of them", async () => {
  await using nats = await NatsLab.start(1);
  await using hub = await openHub(nats.settings({ max_bytes: "16MiB" }));
  const { inbox, cluster } = hub.subject;
  const { stores } = cluster!;
  const writer = inbox.writerFor("ward");
  const idOf = (sequence: number) => `${"0".repeat(24)}${sequence.toString(16).padStart(12, "0")}`;
  await writer.accept("lab", undefined, [arrival("first")]);
  await stores.inbox.seen.release("ward", 1);
  const before = await stores.storage.room.freeBytes();
  // Rows that are padded, so that few are needed.
  const rows = Array.from(
    { length: 50 },
    (_, at) => [idOf(128 * (at + 1)), at + 1, Date.now(), 0, "x".repeat(100_000)],
  );
  await stores.inbox.seen.idPages.add(stores.inbox.queues.keyOf("ward"), rows as never);
  assert(await stores.storage.room.freeBytes() < before - 5_000_000);
  assert.equal(await stores.makeRoom(), 0);

  await stores.inbox.seen.release("ward", 21);
  await stores.makeRoom();
  const kept = await stores.inbox.seen.idPages.find(stores.inbox.queues.keyOf("ward"), rows.map(([id]) => `${id}`));
  assert.deepEqual([...kept.keys()], rows.slice(20).map(([id]) => id));
  assert(await stores.storage.room.freeBytes() > before - 3_100_000);
});
