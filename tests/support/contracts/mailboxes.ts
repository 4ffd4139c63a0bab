// What the delivery loop, the API and the commands rely on, whatever stands behind an outbox and an inbox.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { collect, utf8 } from "../../../src/base/bytes/bytes.ts";
import { decodeContent, encodeContent } from "../../../src/base/message/content.ts";
import type { Message, OutboxReader, Outcome, Outgoing, Transfer } from "../../../src/base/message/delivery.ts";
import type { ClaimedMessage, ClaimRequest, Inbox } from "../../../src/messages/inbox/inbox.ts";
import type { NewMessage, Outbox } from "../../../src/messages/outbox/outbox.ts";
import { until } from "../wait.ts";
import { type Factory, suite } from "./subject.ts";

/** The factory's boxes have these settings. */
export const MAILBOX_SETTINGS = {
  outbox: { max_attempts: 3, retry_first: "1ms", retry_max: "2ms" },
  inbox: { max_attempts: 3 },
  limits: { max_message_bytes: "8MiB" },
};

export interface Mailboxes {
  readonly outbox: Outbox;
  readonly inbox: Inbox;
}

const HEADING = { type: "test", correlationId: "c-1", contentType: "text/plain", metadata: { ward: "Süd" } };
const ACCEPTED = { kind: "accepted" } as const;
const text = (bytes?: Uint8Array) => new TextDecoder().decode(bytes);
const sha256 = (bytes: Uint8Array) => new Uint8Array(createHash("sha256").update(bytes).digest());
const kinds = (verdicts: { kind: string }[]) => verdicts.map(({ kind }) => kind);
const receipts = (claimed: ClaimedMessage[]) => claimed.map(({ receipt }) => receipt);
export const ids = (messages: readonly { id: string }[]) => messages.map(({ id }) => id);
export const payloads = (messages: readonly Message[]) => messages.map((m) => text(decodeContent(m.content).payload));

export function letter(payload: string | NewMessage["payload"], more: Partial<NewMessage> = {}): NewMessage {
  return {
    peer: "ward",
    channel: "lab",
    heading: HEADING,
    payload: typeof payload === "string" ? utf8(payload) : payload,
    ...more,
  };
}

export function arrival(id: string, sequence = 1, payload = utf8(id)): Message {
  return { id, sequence, content: encodeContent(HEADING, payload) };
}

export async function read(source: OutboxReader, channel = "lab", after = 0) {
  return (await source.read(channel, after, 10_000, 64 << 20)).messages;
}

export function settle(source: OutboxReader, messages: readonly Outgoing[], outcome: Outcome = ACCEPTED) {
  return source.settle("lab", messages.map(({ id, sequence }) => ({ id, sequence, outcome })));
}

export function claim(inbox: Inbox, request: Partial<ClaimRequest> = {}) {
  return inbox.claim({ max: 1000, waitMs: 0, leaseMs: 600_000, ...request });
}

/** On NATS a claim always takes from every free lane, so there `leavesLanes` is false. */
export function mailboxContract(name: string, factory: Factory<Mailboxes>, { leavesLanes = true } = {}) {
  outboxContract(suite(`outbox, ${name}`, factory));
  inboxContract(suite(`inbox, ${name}`, factory));
  if (leavesLanes) laneSharingContract(suite(`inbox, ${name}`, factory));
}

type Test = (name: string, body: (boxes: Mailboxes) => unknown) => void;

function outboxContract(test: Test) {
  test("hands each lane's messages to its peer, in the order of the calls, until they are accepted", async ({ outbox }) => {
    const source = outbox.readerFor("ward");
    let woken = false;
    const cancel = source.watch(() => woken = true);
    const calls = [[letter("1"), letter("x", { peer: "other" }), letter("y", { channel: "bills" })], [letter("2")], [
      letter("3"),
    ]];
    const sent = (await Promise.all(calls.map((call) => outbox.send("app", call)))).map(([receipt]) => receipt!);
    await until("the source is woken", () => woken);
    cancel();
    assert.deepEqual((await source.channels()).map(({ channel }) => channel).sort(), ["bills", "lab"]);
    const messages = await read(source);
    assert.deepEqual(payloads(messages), ["1", "2", "3"]);
    assert.deepEqual(messages.map(({ id, sequence }) => ({ id, sequence, repeated: false })), sent);
    assert.deepEqual(decodeContent(messages[0]!.content), { ...HEADING, payload: utf8("1") });
    assert.deepEqual(payloads(await read(source, "lab", sent[0]!.sequence)), ["2", "3"]);
    assert.equal((await source.read("lab", 0, 2, 1 << 20)).messages.length, 2);
    assert.equal((await source.read("lab", 0, 9, 1)).messages.length, 1);
    assert.deepEqual(payloads(await read(outbox.readerFor("other"))), ["x"]);

    await settle(source, [messages[1]!]);
    await settle(source, [messages[1]!]);
    assert.deepEqual(payloads(await read(source)), ["1", "3"]);
    const { heldFrom, ...counts } = await source.backlog();
    assert.deepEqual([counts, heldFrom <= sent[0]!.sequence], [{ waiting: 3, deadLetters: 0 }, true]);
    const acked = await outbox.find(sent[1]!.id);
    assert.deepEqual([acked?.status, acked?.attempts, acked?.heading], ["acked", 1, undefined]);
    assert.deepEqual(ids((await outbox.list({ status: "acked" }, 10)).messages), [sent[1]!.id]);
    assert.equal((await outbox.find(sent[2]!.id))?.status, "pending");
    assert.equal(await outbox.find("unknown"), undefined);
  });

  test("keeps a long backlog of lone messages in order, and pages through it", async ({ outbox }) => {
    const [source, sent] = [outbox.readerFor("ward"), [] as string[]];
    for (let index = 0; index < 180; index++) sent.push((await outbox.send("app", [letter(`${index}`)]))[0]!.id);
    const listed = [];
    for (let page, cursor; !page || cursor; cursor = page.next) {
      listed.push(...(page = await outbox.list({}, 70, cursor)).messages);
    }
    assert.deepEqual(ids(listed), sent);
    assert.equal(text(await collect(await outbox.reveal(sent[77]!, "test"))), "77");
    await settle(source, (await read(source)).slice(0, 150));
    assert.deepEqual(ids(await read(source)), sent.slice(150));
    await settle(source, await read(source));
    assert.deepEqual(await source.channels(), []);
    assert((await source.backlog()).heldFrom > listed.at(-1)!.sequence);
    const [lane] = await outbox.lanes();
    assert.deepEqual([lane!.counts, lane!.oldestMs], [{
      pending: 0,
      in_flight: 0,
      retryable: 0,
      dead_letter: 0,
      acked: 180,
    }, null]);
  });

  test("stores a call whole or not at all, and knows it again by its idempotency key", async ({ outbox }) => {
    const keyed = (payload: string, idempotencyKey: string, peer = "ward") => letter(payload, { idempotencyKey, peer });
    const [first] = await outbox.send("app", [keyed("1", "k")]);
    await settle(outbox.readerFor("ward"), await read(outbox.readerFor("ward")));
    assert.deepEqual(await outbox.send("app", [keyed("1", "k")]), [{ ...first, repeated: true }]);
    for (const other of [keyed("2", "k"), keyed("1", "k", "other")]) {
      await assert.rejects(outbox.send("app", [keyed("no", "new", "other"), other]), { code: "idempotency_conflict" });
    }
    await assert.rejects(outbox.send("app", [letter("no"), letter("no", { channel: "a b" })]), {
      code: "invalid_request",
    });
    assert.deepEqual((await outbox.list({}, 10)).messages, []);
    assert.equal((await outbox.send("another app", [keyed("2", "k")]))[0]!.repeated, false);
    const racing = (await Promise.all([1, 2].map(() => outbox.send("app", [keyed("3", "new"), keyed("3", "new")]))))
      .flat();
    assert.deepEqual(
      racing.map(({ id, repeated }) => [id, repeated]),
      [false, true, true, true].map((r) => [racing[0]!.id, r]),
    );
    assert.deepEqual(payloads(await read(outbox.readerFor("ward"))), ["2", "3"]);
  });

  test("uses an attempt only for a failure, and lets nothing pass a message that waits", async ({ outbox }) => {
    const source = outbox.readerFor("ward");
    const [{ id }] = await outbox.send("app", [letter("1"), letter("2")]) as [Outgoing & { repeated: boolean }];
    const head = async () => (await until("the head may be sent", async () => (await read(source))[0]));
    for (let round = 0; round < 4; round++) {
      await settle(source, [await head()], { kind: "unanswered" });
      await settle(source, [await head()], { kind: "busy", reason: "full", retryAfterMs: 1 });
    }
    assert.deepEqual([(await head()).attempt, (await outbox.find(id))?.attempts], [9, 0]);
    await settle(source, [await head()], { kind: "busy", reason: "later", retryAfterMs: 600_000 });
    const page = await source.read("lab", 0, 10, 1 << 20);
    assert.deepEqual([page.messages, page.waitMs! > 500_000], [[], true]);
    const waiting = (await outbox.list({ status: "retryable" }, 10)).messages;
    assert.deepEqual(waiting.map(({ id, reason }) => [id, reason]), [[id, "later"]]);
    assert.equal(await outbox.retry({ ids: [id] }, "test"), 1);
    for (let round = 0; round < 3; round++) await settle(source, [await head()], { kind: "failed", reason: "broken" });
    const dead = await outbox.find(id);
    assert.deepEqual([dead?.status, dead?.cause, dead?.attempts], ["dead_letter", "attempts", 3]);
    assert.match(dead!.reason!, /broken/);
    assert.deepEqual(payloads(await read(source)), ["2"]);
  });

  test("keeps dead letters until they are retried under their id, or purged", async ({ outbox }) => {
    const source = outbox.readerFor("ward");
    const sent = await outbox.send("app", [
      letter("1"),
      letter("2"),
      letter("3", { ttlMs: 1 }),
      letter("4", { ttlMs: 600_000 }),
    ]);
    await until("one has expired", async () => (await read(source)).length === 3);
    const [one, two, four] = await read(source);
    assert(four!.ttlMs! > 500_000 && one!.ttlMs === undefined);
    await settle(source, [one!, two!], { kind: "rejected", reason: "no" });
    await settle(source, [four!]);
    const dead = (await outbox.list({ status: "dead_letter" }, 10)).messages;
    assert.deepEqual(dead.map(({ cause }) => cause).sort(), ["expired", "rejected", "rejected"]);
    assert((await source.backlog()).heldFrom <= sent[2]!.sequence, "the receiver may have the expired one");
    assert.equal(await outbox.purge({ ids: [two!.id] }, "test"), 1);
    await assert.rejects(outbox.purge({ ids: [two!.id] }, "test"), { code: "not_found" });
    assert.equal(await outbox.retry({}, "test"), 2);
    assert.deepEqual(ids(await read(source)).sort(), [one!.id, sent[2]!.id].sort());
    assert.equal((await outbox.find(one!.id))?.status, "pending");
    await settle(source, await read(source));
    assert.equal((await outbox.find(one!.id))?.status, "acked");
    assert.equal((await source.backlog()).deadLetters, 0);
  });

  test("shows what is in flight", async ({ outbox }) => {
    const sent = await outbox.send("app", [letter("1"), letter("2"), letter("3")]);
    outbox.readerFor("ward").noteInFlight("lab", 2, sent[1]!.sequence);
    assert.deepEqual((await outbox.lanes())[0]!.counts, {
      pending: 1,
      in_flight: 2,
      retryable: 0,
      dead_letter: 0,
      acked: 0,
    });
    assert.deepEqual(ids((await outbox.list({ status: "in_flight" }, 10)).messages), ids(sent.slice(0, 2)));
  });

  test("sends a large message alone and from any offset, and refuses one beyond the limit", async ({ outbox }) => {
    const [source, big, largestInline] = [
      outbox.readerFor("ward"),
      new Uint8Array(randomBytes(4_500_001)),
      new Uint8Array(randomBytes(1 << 20)),
    ];
    const stream = (...parts: Uint8Array[]) => ({ chunks: ReadableStream.from(parts) });
    await assert.rejects(outbox.send("app", [letter(stream(big, big))]), { code: "too_large" });
    await outbox.send("app", [
      letter(largestInline),
      letter(stream(big.subarray(0, 9), big.subarray(9))),
      letter("last"),
    ]);
    const [first, ...none] = await read(source);
    assert.deepEqual([sha256(decodeContent(first!.content).payload), none], [sha256(largestInline), []]);
    const [{ large, sequence }, ...more] = await read(source, "lab", first!.sequence) as [Outgoing];
    assert.deepEqual([large!.size, new Uint8Array(large!.sha256), more], [big.length, sha256(big), []]);
    for (const offset of [0, 2_100_000]) {
      assert.deepEqual(sha256(await collect(large!.read(offset))), sha256(big.subarray(offset)));
    }
    assert.deepEqual(payloads(await read(source, "lab", sequence)), ["last"]);
  });
}

function inboxContract(test: Test) {
  test("drops a repeat by sender and id, never by sequence, also once it has been consumed", async ({ inbox }) => {
    const sink = inbox.writerFor("ward");
    const own = "5f0c7a1e-93b2-8c41-a7d0-00000000002a";
    assert.deepEqual(await sink.accept("lab", undefined, [arrival("a"), arrival(own), arrival("a", 7)]), [
      ACCEPTED,
      ACCEPTED,
      ACCEPTED,
    ]);
    assert.deepEqual(await sink.accept("bills", undefined, [arrival("a", 8)]), [ACCEPTED]);
    await inbox.writerFor("other").accept("lab", undefined, [arrival("a")]);
    await assert.rejects(inbox.find("a"), { code: "conflict" });
    assert.equal((await inbox.find("a", "other"))?.peer, "other");
    const claimed = await claim(inbox);
    assert.deepEqual(claimed.map(({ from, id }) => `${from} ${id}`).sort(), ["other a", `ward ${own}`, "ward a"]);
    assert.deepEqual([claimed[0]!.heading, claimed[0]!.attempt], [HEADING, 1]);
    assert.equal(await inbox.ack([...receipts(claimed), claimed[0]!.receipt, "junk"]), 3);
    assert.equal(await inbox.ack(receipts(claimed)), 0);
    sink.release(Number.MAX_SAFE_INTEGER);
    await sink.accept("lab", undefined, [arrival("a", 9), arrival(own, 9), arrival(own.replace("5f", "60"))]);
    assert.deepEqual(ids(await claim(inbox)), [own.replace("5f", "60")]);
  });

  test("takes calls in order, and turns away what comes after a message that is not in", async ({ inbox }) => {
    const sink = inbox.writerFor("ward");
    const verdicts = await Promise.all([
      sink.accept("lab", undefined, [arrival("1")]),
      sink.accept("lab", "1", [arrival("2")]),
      sink.accept("lab", "3", [arrival("4")]),
      sink.accept("lab", "4", [arrival("5")]),
    ]);
    assert.deepEqual(kinds(verdicts.flat()), ["accepted", "accepted", "busy", "busy"]);
    await sink.accept("lab", "2", [arrival("3"), arrival("4")]);
    assert.deepEqual((await claim(inbox)).map(({ payload }) => text(payload)), ["1", "2", "3", "4"]);
  });

  test("rejects what no retry could mend, and takes its neighbours", async ({ inbox }) => {
    const sink = inbox.writerFor("ward");
    const flawed = [arrival(""), arrival("a\0"), { ...arrival("junk"), content: Uint8Array.of(0xff) }, arrival("fine")];
    assert.deepEqual(kinds(await sink.accept("lab", undefined, flawed)), [
      "rejected",
      "rejected",
      "rejected",
      "accepted",
    ]);
    for (const channel of [">", "a.* b", ""]) {
      assert.deepEqual(kinds(await sink.accept(channel, undefined, [arrival("x")])), ["rejected"]);
    }
    await inbox.writerFor("süd.a@b").accept("a..b.", undefined, [arrival("* >\u2028")]);
    assert.deepEqual((await inbox.lanes()).map(({ peer, channel, received }) => [peer, channel, received]), [[
      "süd.a@b",
      "a..b.",
      1,
    ], ["ward", "lab", 1]]);
  });

  test("leases a lane to one consumer at a time, and shares a claim among lanes", async ({ inbox }) => {
    const sink = inbox.writerFor("ward");
    const waiting = claim(inbox, { waitMs: 60_000, max: 2, channels: ["lab"] });
    await sink.accept("bills", undefined, [arrival("b1"), arrival("b2")]);
    await sink.accept("lab", undefined, ["1", "2", "3", "4", "5"].map((id) => arrival(id)));
    const first = await waiting;
    assert.deepEqual([ids(first), await claim(inbox, { channels: ["lab"] })], [["1", "2"], []]);
    assert.deepEqual((await inbox.lanes())[1]!.counts, { ready: 3, leased: 2, dead_letter: 0 });
    assert.deepEqual(ids((await inbox.list({ status: "leased" }, 10)).messages), ["1", "2"]);
    await inbox.ack([first[0]!.receipt]);
    assert.deepEqual(await claim(inbox, { channels: ["lab"] }), []);
    assert.equal(text(await collect((await inbox.payload(first[1]!.receipt)).chunks)), "2");
    await inbox.ack([first[1]!.receipt]);
    assert.deepEqual(ids(await claim(inbox, { max: 2 })).sort(), ["3", "b1"]);
    const stop = new AbortController();
    const stopped = claim(inbox, { waitMs: 600_000, signal: stop.signal });
    stop.abort();
    assert.deepEqual(await stopped, []);
  });

  test("a receipt is good until its message is claimed again, and a lease that runs out costs an attempt", async ({ inbox }) => {
    await inbox.writerFor("ward").accept("lab", undefined, [arrival("1"), arrival("2")]);
    const first = await claim(inbox, { leaseMs: 1 });
    const second = await claim(inbox, { leaseMs: 1, waitMs: 60_000 });
    assert.deepEqual(second.map(({ id, attempt }) => [id, attempt]), [["1", 2], ["2", 1]]);
    assert.equal(await inbox.ack(receipts(first)), 0);
    await assert.rejects(inbox.payload(first[0]!.receipt), { code: "not_found" });
    assert.equal(await inbox.extend(receipts(second), 600_000), 2);
    assert.deepEqual(await claim(inbox), []);
    assert.equal(await inbox.ack(receipts(second)), 2);
  });

  test("blames only the first message of a nack, and sets it aside in the end", async ({ inbox }) => {
    await inbox.writerFor("ward").accept("lab", undefined, [arrival("1"), arrival("2"), { ...arrival("3"), ttlMs: 1 }]);
    assert.equal(await inbox.nack(receipts(await claim(inbox, { max: 2 })), { retryAfterMs: 20 }), 2);
    const rounds = [];
    for (let round = 0; round < 3; round++) {
      const claimed = await claim(inbox, { waitMs: 60_000 });
      rounds.push(claimed.map(({ id, attempt }) => `${id}#${attempt}`).join());
      await inbox.nack(receipts(claimed), { reason: "poison" });
    }
    assert.deepEqual(rounds, ["1#1,2#1", "1#2,2#1", "1#3"]);
    await inbox.nack(receipts(await claim(inbox)), { deadLetter: true, reason: "unwanted" });
    const dead = await Promise.all(["1", "2", "3"].map((id) => inbox.find(id)));
    assert.deepEqual(dead.map((message) => message?.cause), ["attempts", "rejected", "expired"]);
    assert.equal(dead[1]!.reason, "unwanted");
    assert.equal(await inbox.retry({ ids: ["1"] }, "test"), 1);
    assert.equal(await inbox.purge({}, "test"), 2);
    await inbox.writerFor("ward").accept("lab", undefined, [arrival("2")]);
    assert.deepEqual((await claim(inbox)).map(({ id, attempt }) => [id, attempt]), [["1", 1]]);
  });

  test("resumes a large message, verifies it, and takes it once", async ({ inbox }) => {
    const [big, message] = [new Uint8Array(randomBytes(4_500_001)), arrival("scan", 1, new Uint8Array())];
    const begin = () =>
      inbox.writerFor("ward").begin("lab", message, { size: big.length, sha256: sha256(big) }) as Promise<Transfer>;
    const wrong = await begin();
    await wrong.write(new Uint8Array(big.length));
    assert.equal((await wrong.finish()).kind, "failed");
    const first = await begin();
    assert.equal(first.offset, 0);
    await first.write(big.subarray(0, 3_000_000));
    await first.suspend();
    const second = await begin();
    assert(second.offset > 2_500_000 && second.offset <= 3_000_000, `resumed at ${second.offset}`);
    await second.write(big.subarray(second.offset));
    assert.deepEqual([await second.finish(), await begin()], [ACCEPTED, ACCEPTED]);
    const [claimed, ...more] = await claim(inbox);
    assert.deepEqual([claimed!.size, claimed!.payload, more], [big.length, undefined, []]);
    assert.deepEqual(sha256(await collect((await inbox.payload(claimed!.receipt)).chunks)), sha256(big));
  });
}

function laneSharingContract(test: Test) {
  test("a claim that has waited for another consumer leaves it a lane, if it is full without", async ({ inbox }) => {
    const sink = inbox.writerFor("ward");
    for (const lane of ["a", "b"]) await sink.accept(lane, undefined, [1, 2, 3, 4].map((n) => arrival(`${lane}${n}`)));
    const ack = (held: { receipt: string }[]) => inbox.ack(held.map(({ receipt }) => receipt));
    const claimBehind = async (held: { receipt: string }[], max: number) => {
      const waiting = claim(inbox, { waitMs: 60_000, max });
      assert.deepEqual(await claim(inbox), []);
      await ack(held);
      return await waiting;
    };
    const first = await claim(inbox, { max: 2 });
    assert.deepEqual(ids(first), ["a1", "b1"]);
    const second = await claimBehind(first, 2);
    const third = await claim(inbox, { max: 2 });
    assert.deepEqual([ids(second), ids(third)], [["a2", "a3"], ["b2", "b3"]]);
    assert.deepEqual(ids(await claimBehind([...second, ...third], 2)), ["a4", "b4"]);
  });
}
