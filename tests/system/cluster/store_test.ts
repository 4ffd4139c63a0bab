// Two hubs' stores on one NATS server, with faults between them.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { connect, createServer } from "node:net";
import { DiscardPolicy } from "@nats-io/jetstream";
import { systemClock } from "../../../src/base/time/clock.ts";
import { DAY_MS } from "../../../src/base/text/units.ts";
import { padded } from "../../../src/cluster/nats/storage/blobs.ts";
import { arrival, claim, ids, letter, payloads, read, settle } from "../../support/contracts/mailboxes.ts";
import { listen } from "../../net/servers.ts";
import { openHub, quietRuntime } from "../../support/in_process.ts";
import { NatsLab, type NatsServer } from "../../support/nats.ts";
import { until } from "../../support/wait.ts";

/** Passes one publish to NATS, and cuts the connection before its answer. With `stayDown`, for good. */
async function cuttingProxy(nats: NatsLab) {
  const fault = { subject: "", stayDown: false, fired: 0 };
  const listening = await listen(createServer((client) => {
    if (fault.stayDown && fault.fired) return client.destroy();
    const server = connect(nats.servers[0]!.port, "127.0.0.1").on("error", () => {});
    server.pipe(client);
    client.on("close", () => server.end()).on("data", (data) => {
      server.write(data);
      if (!fault.subject || !data.includes(`PUB ${fault.subject}`)) return;
      fault.subject = "";
      server.unpipe(client).resume();
      fault.fired++;
      client.destroy();
    });
  }));
  return Object.assign(listening, {
    fault,
    settings: nats.settings({ servers: [`nats://127.0.0.1:${listening.port}`] }),
  });
}

/** Two hubs race for one agent's record, which is replicated: only then does the server let racing writers pass. */
async function race(nats: NatsLab, prepare: () => Promise<unknown> = () => Promise.resolve()) {
  await using one = await openHub(nats.settings());
  await using two = await openHub(nats.settings());
  for (const { subject } of [one, two]) await subject.cluster!.stores.load();
  await prepare();
  const all = Array.from({ length: 200 }, (_, index) => arrival(`m${index}`, index + 1));
  const deliver = async ({ inbox }: typeof one.subject, size: number) => {
    for (let at = 0; at < all.length; at += size) {
      const verdicts = await inbox.writerFor("ward").accept("lab", all[at - 1]?.id, all.slice(at, at + size));
      assert(verdicts.every(({ kind }) => kind === "accepted"));
    }
  };
  const received: string[] = [];
  const consume = async ({ inbox }: typeof one.subject) => {
    while (received.length < all.length) {
      const messages = await claim(inbox, { max: 9, waitMs: 20 });
      received.push(...ids(messages));
      assert.equal(
        await (inbox === one.subject.inbox ? two : one).subject.inbox.ack(messages.map(({ receipt }) => receipt)),
        messages.length,
      );
    }
  };
  await Promise.all([deliver(one.subject, 7), deliver(two.subject, 5), consume(one.subject), consume(two.subject)]);
  assert.deepEqual([received, await claim(one.subject.inbox)], [ids(all), []]);

  const keyed = [letter("1", { idempotencyKey: "k" }), letter("2", { idempotencyKey: "l", peer: "other" })];
  const [a, b] = await Promise.all([one, two].map(({ subject }) => subject.outbox.send("app", keyed)));
  assert.deepEqual([ids(a!), a![0]!.repeated], [ids(b!), !b![0]!.repeated]);
  const tries = [one, two].map(({ subject }, index) =>
    subject.peers.addPeer({ peer_id: `p${index}`, auth_token_hash: "a".repeat(64) }, "test")
  );
  assert.deepEqual((await Promise.allSettled(tries)).map(({ status }) => status).sort(), ["fulfilled", "rejected"]);
}

Deno.test("two hubs that race store each message once, in order, and a server that then crashes comes back right", async () => {
  await using nats = await NatsLab.start(3, () => 'http: "127.0.0.1:-1"');
  await race(nats);
  const leader = await nats.leaderOf("KV_stowline-lanes");
  const follower = nats.servers.find((server) => server !== leader)!;
  await follower.process.kill();
  await follower.start();
  await using hub = await openHub(nats.settings());
  await hub.subject.cluster!.stores.load();
  await until("one more is in", async () => {
    const [verdict] = await hub.subject.inbox.writerFor("ward").accept("lab", undefined, [arrival("later")]);
    return verdict!.kind === "accepted";
  });
  const copyOn = async ({ process }: NatsServer) => {
    const monitor = /http monitor on (\S+)/.exec(process.stderr)![1];
    const { account_details } = await (await fetch(`http://${monitor}/jsz?streams=true`)).json();
    const { state } = account_details[0].stream_detail.find(({ name }: { name: string }) =>
      name === "KV_stowline-lanes"
    );
    return `${state.last_seq} ${state.last_ts}`;
  };
  await until("its copy is the leader's", async () => await copyOn(follower) === await copyOn(leader), 60_000);
});

Deno.test("a race has one winner even without the arbiter", async () => {
  await using nats = await NatsLab.start(3);
  await using admin = await nats.admin();
  await race(nats, () => admin.streams.update("stowline-races", { subjects: ["elsewhere"] }));
});

Deno.test("a write that is stored but never answered counts once", async () => {
  await using nats = await NatsLab.start(1);
  await using proxy = await cuttingProxy(nats);
  await using hub = await openHub(proxy.settings);
  const { inbox, outbox } = hub.subject;
  const subjects = ["stowline.messages.", "$KV.stowline-lanes."];
  for (const [index, subject] of subjects.entries()) {
    proxy.fault.subject = subject;
    assert.deepEqual(await inbox.writerFor("ward").accept("lab", undefined, [arrival(`${index}`)]), [{
      kind: "accepted",
    }]);
    proxy.fault.subject = subject;
    await outbox.send("app", [letter(`${index}`)]);
  }
  assert.equal(proxy.fault.fired, 4);
  assert.deepEqual([ids(await claim(inbox)), payloads(await read(outbox.readerFor("ward")))], [["0", "1"], ["0", "1"]]);
  // The blobs that were stored twice are swept, and those that hold messages are not.
  assert.equal(await hub.subject.cluster!.stores.sweep(), 0);
  assert.equal(await hub.subject.cluster!.stores.sweep(2 * DAY_MS), 2);
  await using other = await openHub(nats.settings());
  assert.deepEqual(payloads(await read(other.subject.outbox.readerFor("ward"))), ["0", "1"]);
});

Deno.test("another hub completes a batch whose hub was cut off halfway", async () => {
  await using nats = await NatsLab.start(1);
  await using proxy = await cuttingProxy(nats);
  await using lost = await openHub(proxy.settings);
  await using other = await openHub(nats.settings());
  const batch = ["a", "b", "c"].map((peer) => letter(peer, { peer, idempotencyKey: peer }));
  Object.assign(proxy.fault, { subject: "$KV.stowline-index.journal", stayDown: true });
  await assert.rejects(lost.subject.outbox.send("app", batch), { code: "unavailable" });
  assert.equal(proxy.fault.fired, 1);
  const { outbox } = other.subject;
  await until("all three are queued", async () => (await outbox.list({}, 10)).messages.length === 3);
  const receipts = await outbox.send("app", batch);
  assert(receipts.every(({ repeated }) => repeated));
  assert.deepEqual(ids((await outbox.list({}, 10)).messages), ids(receipts));
});

Deno.test("an id is kept, however long, until its sender lets go of it", async () => {
  await using nats = await NatsLab.start(1);
  let aheadMs = 0;
  const clock = { ...systemClock, wallMs: () => Date.now() + aheadMs };
  await using hub = await openHub(nats.settings(), quietRuntime([], { clock }));
  const { inbox, cluster } = hub.subject;
  const sink = inbox.writerFor("ward");
  await using admin = await nats.admin();
  await admin.streams.update("KV_stowline-index", { duplicate_window: 100e6 });
  const deliver = async () => {
    await sink.accept("lab", undefined, [arrival("old", 5), arrival("held", 6)]);
    const messages = await claim(inbox);
    await inbox.ack(messages.map(({ receipt }) => receipt));
    return ids(messages);
  };
  assert.deepEqual(await deliver(), ["old", "held"]);
  await cluster!.stores.sweep(aheadMs = 400 * DAY_MS);
  assert.deepEqual(await deliver(), []);
  sink.release(6);
  assert.equal(await cluster!.stores.sweep(6 * DAY_MS), 0);
  await until("one id is forgotten", () => cluster!.stores.sweep(aheadMs));
  assert.deepEqual(await deliver(), ["old"]);
});

Deno.test("a full cluster refuses new messages, keeps the old, and still sets dead letters aside", async () => {
  await using nats = await NatsLab.start(1);
  await using hub = await openHub(nats.settings({ max_bytes: "16MiB" }));
  const { inbox, outbox } = hub.subject;
  const [payload, sent] = [new Uint8Array(900_000), [] as string[]];
  await assert.rejects(async () => {
    while (sent.length < 30) sent.push((await outbox.send("app", [letter(payload)]))[0]!.id);
  }, { code: "store_full" });
  await assert.rejects(outbox.send("app", [letter(new Uint8Array(2_000_000))]), { code: "store_full" });
  const accept = async (id: string) =>
    (await inbox.writerFor("ward").accept("lab", undefined, [arrival(id, 1, payload)]))[0]!.kind;
  assert.deepEqual([await accept("first"), await accept("second"), await accept("first")], [
    "accepted",
    "busy",
    "accepted",
  ]);
  const source = outbox.readerFor("ward");
  const held = await read(source);
  assert.deepEqual([ids(held), sent.length > 12], [sent, true]);
  await settle(source, held.slice(0, 1), { kind: "rejected", reason: "no" });
  await settle(source, held.slice(1));
  assert.equal(await accept("second"), "accepted");
  await using admin = await nats.admin();
  assert((await admin.streams.info("stowline-messages")).state.bytes < 2_800_000, "acked payloads are gone");
});

Deno.test("a stream at its limit never drops its oldest record for a padded one", async () => {
  await using nats = await NatsLab.start(1);
  await using admin = await nats.admin();
  await admin.streams.add({ name: "edge", subjects: ["edge.>"], max_bytes: 1024, discard: DiscardPolicy.New });
  const subject = `edge.${"x".repeat(60)}`;
  const outcomes = new Set<boolean>();
  for (let size = 600; size < 1000; size += 7) {
    await admin.streams.purge("edge");
    const publish = (size: number) => admin.manager.jetstream().publish(subject, padded(subject, new Uint8Array(size)));
    const { seq } = await publish(1);
    outcomes.add(await publish(size).then(() => true, () => false));
    assert.equal((await admin.streams.info("edge")).state.first_seq, seq, `${size} bytes`);
  }
  assert.equal(outcomes.size, 2);
});

Deno.test("what NATS has lost, or what has expired, becomes a dead letter on any hub", async () => {
  await using nats = await NatsLab.start(1);
  await using one = await openHub(nats.settings());
  const big = new Uint8Array(1_500_000);
  for (
    const message of [
      letter("lost"),
      letter("kept"),
      letter("brief", { peer: "away", ttlMs: 1 }),
      letter(big, { peer: "far" }),
    ]
  ) {
    await one.subject.outbox.send("app", [message]);
  }
  await using admin = await nats.admin();
  await admin.streams.deleteMessage("stowline-messages", 1);
  await using two = await openHub(nats.settings());
  const { outbox, cluster } = two.subject;
  assert.deepEqual(payloads(await read(outbox.readerFor("ward"))), ["kept"]);
  const causes = async () => (await outbox.list({ status: "dead_letter" }, 10)).messages.map(({ cause }) => cause);
  await until("both are dead letters", async () => (await causes()).join() === "expired,damaged");

  const transfer = await two.subject.inbox.writerFor("gone").begin("lab", arrival("scan"), {
    size: 9e6,
    sha256: new Uint8Array(32),
  });
  assert("write" in transfer);
  await transfer.write(big).then(() => transfer.suspend());
  const largeBytes = async () => (await admin.streams.info("OBJ_stowline-large")).state.bytes;
  await admin.manager.jetstream().publish("$O.stowline-large.C.stray", big.subarray(0, 100_000));
  assert(await largeBytes() > 2 * big.length);
  await cluster!.stores.sweep(8 * DAY_MS);
  assert(
    await largeBytes() > big.length && await largeBytes() < 2 * big.length,
    "only the abandoned transfer is swept",
  );
  await settle(outbox.readerFor("far"), await read(outbox.readerFor("far")));
  assert(await largeBytes() < 5000);
});

Deno.test("a running hub says so when NATS has gone back in time, and goes on", async () => {
  await using nats = await NatsLab.start(1);
  const [lines, server, store] = [[] as string[], nats.servers[0]!, `${nats.dir}/n0`];
  await using hub = await openHub(nats.settings(), quietRuntime(lines));
  const { inbox } = hub.subject;
  const deliver = (id: string) =>
    until(`${id} is in`, async () => {
      const [verdict] = await inbox.writerFor("ward").accept("lab", undefined, [arrival(id)]);
      return verdict!.kind === "accepted";
    }, 90_000);
  const restart = async (meanwhile: () => void) => {
    await server.process.kill("SIGTERM");
    meanwhile();
    await server.start();
  };
  await deliver("kept");
  await restart(() => cpSync(store, `${store}.old`, { recursive: true }));
  await deliver("forgotten");
  await restart(() => (Deno.removeSync(store, { recursive: true }), Deno.renameSync(`${store}.old`, store)));
  await until("it has noticed", () => lines.some((line) => line.includes("reading it again")), 90_000);
  await deliver("new");
  assert.deepEqual(ids(await claim(inbox)), ["kept", "new"]);
});

Deno.test("hubs show each other's agents and flights, notice a clone, and write nothing for a heartbeat", async () => {
  await using nats = await NatsLab.start(1);
  const settings = { ...nats.settings(), tunnel: { listen: "127.0.0.1:0", heartbeat: "10ms" } };
  await using one = await openHub(settings);
  await using two = await openHub(settings);
  const { links, outbox } = one.subject;
  const shown = async () => (await two.subject.outbox.lanes(), two.subject.links.all().get("ward"));
  links.report("ward", { connected: true, version: "1" });
  const [sent] = await outbox.send("app", [letter("1")]);
  outbox.readerFor("ward").noteInFlight("lab", 1, sent!.sequence);
  await until("the other hub shows the agent", async () => (await shown())?.connected);
  assert.equal((await two.subject.outbox.find(sent!.id))?.status, "in_flight");

  await using admin = await nats.admin();
  const writes = async () => (await admin.streams.list().next()).map(({ state }) => state.last_seq).join();
  await until("it has been connected for a while", () => Date.now() - links.all().get("ward")!.since! > 1500);
  const before = await writes();
  for (let backlog = 0; backlog < 20; backlog++) {
    links.report("ward", { version: "1", backlog });
    await one.subject.cluster!.stores.links.check();
  }
  assert.equal(await writes(), before);

  two.subject.links.report("ward", { connected: true });
  await until("both report the clone", async () => (await shown())?.conflict && links.all().get("ward")?.conflict);
  links.report("ward", { connected: false });
  await until("the conflict is over", async () => (await shown())?.conflict === null);
  assert.equal(links.all().get("ward")?.connected, true);
});

Deno.test("a hub refuses another key, and a stream that would lose messages", async () => {
  await using nats = await NatsLab.start(1);
  await (await openHub(nats.settings()))[Symbol.asyncDispose]();
  await assert.rejects(openHub(nats.settings({ key_file: "master.key" })), {
    code: "bad_key",
    message: /opens the cluster's keyring/,
  });
  await assert.rejects(openHub(nats.settings({ replicas: 3 })), { message: /cluster.replicas = 1/ });
  await using admin = await nats.admin();
  await admin.streams.update("stowline-messages", { max_age: 3600e9 });
  await assert.rejects(openHub(nats.settings()), {
    code: "invalid_config",
    message: /stowline-messages has a max_age/,
  });
});
