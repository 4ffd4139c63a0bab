// Bundles that no export wrote. Each is taken in or refused with advice, and the node works as before afterwards.
import assert from "node:assert/strict";
import fc from "fast-check";
import { concat, MIB, NO_BYTES, utf8 } from "../../src/base/bytes/bytes.ts";
import { StowlineError } from "../../src/base/errors.ts";
import { encodeContent } from "../../src/base/message/content.ts";
import { readRecord } from "../../src/bundles/records.ts";
import { sha256Hex } from "../../src/crypto/hash.ts";
import { sealBundle } from "../../src/peers/bundle_seal.ts";
import { anyText, SEEDED } from "../support/properties.ts";
import { Sites } from "./sites.ts";

const FUZZ = { ...SEEDED, numRuns: Number(Deno.env.get("STOWLINE_FUZZ_RUNS") ?? 60) };
const HEADING = { type: "test", correlationId: "", contentType: "", metadata: {} };
const OPENING = record({ kind: "opening", heldFrom: 0, answers: null });

function prefix(headBytes: number, bodyBytes: number) {
  const view = new DataView(new ArrayBuffer(8));
  view.setUint32(0, headBytes);
  view.setUint32(4, bodyBytes);
  return new Uint8Array(view.buffer);
}

function record(head: unknown, body: Uint8Array = NO_BYTES) {
  const json = utf8(JSON.stringify(head));
  return concat([prefix(json.length, body.length), json, body]);
}

function messages(entries: object[], lane: object = {}) {
  const content = encodeContent(HEADING, utf8("x"));
  const head = { kind: "messages", channel: "a", replays: 0, writtenAt: 0, ...lane };
  const sized = entries.map((entry) => ({ id: "m", sequence: 1, bytes: content.length, ...entry }));
  return record({ ...head, entries: sized }, concat(entries.map(() => content)));
}

/** A file that holds these bytes under the agent's own key. */
async function sealed(sites: Sites, parts: Uint8Array[]) {
  const key = Uint8Array.fromHex(sites.agent.services.self.get().bundleKey!);
  const written: Uint8Array[] = [];
  using bundle = await sealBundle({ agent: "site", key }, "agent", (bytes) => {
    written.push(bytes.slice());
    return Promise.resolve();
  });
  for (const part of parts) await bundle.write(part);
  await bundle.end();
  return fileOf(sites, concat(written));
}

function fileOf(sites: Sites, bytes: Uint8Array) {
  const path = `${sites.dir}/fuzzed.bundle`;
  Deno.writeFileSync(path, bytes);
  return { path };
}

/** Undefined if the hub refused it, in words that name the file and the next step. */
async function importOrRefuse(sites: Sites, file: { path: string }) {
  try {
    return await sites.hub.import(file);
  } catch (error) {
    if (!(error instanceof StowlineError) || !error.message.startsWith(file.path)) throw error;
    assert.match(error.message, /Copy it again|Name a file|same release|newer stowline|export again/);
    return undefined;
  }
}

/** Whatever the hub took in can be listed, consumed and answered, and the agent can read the answer. */
async function assertHubWorks({ hub, agent }: Sites) {
  await hub.services.inbox.list({}, 1000);
  await hub.services.inbox.lanes();
  await hub.held();
  await hub.receive();
  await hub.services.inbox.purge({}, "test");
  const answer = await hub.export();
  await agent.import(answer);
  await hub.import(await agent.export());
}

const anyChange = fc.record({
  at: fc.nat(),
  remove: fc.constantFrom(0, 1, 1, 4, 100, Infinity),
  insert: fc.uint8Array({ maxLength: 4 }),
}).map(({ at, remove, insert }) => (bytes: Uint8Array) => {
  const start = (Math.imul(at, 2654435761) >>> 0) % (bytes.length + 1);
  return concat([bytes.subarray(0, start), insert, bytes.subarray(start + remove)]);
});

const mostly = <T>(usual: fc.Arbitrary<T>, odd: fc.Arbitrary<unknown>, weight = 12) =>
  fc.oneof({ weight, arbitrary: usual }, { weight: 1, arbitrary: odd });
const anyJson = fc.jsonValue({ maxDepth: 2 });
const anyNumber = mostly(
  mostly(fc.nat(5), fc.constantFrom(2 ** 31, 2 ** 32, 2 ** 48, 2 ** 52, Number.MAX_SAFE_INTEGER), 3),
  fc.oneof(fc.constantFrom(-1, 0.5, 2 ** 53, 1e300, Number.MIN_SAFE_INTEGER), anyJson),
  40,
);
const oddText = fc.oneof(anyText, fc.constantFrom("", "\0", "a\0b", "\ud800", "__proto__", "x".repeat(5000)));
const anyContent = mostly(
  fc.uint8Array({ maxLength: 20 }).map((payload) => encodeContent(HEADING, payload)),
  fc.uint8Array({ maxLength: 20 }),
  4,
);
const anyLane = fc.record({
  channel: mostly(fc.constantFrom("a", "b"), oddText),
  replays: anyNumber,
  writtenAt: mostly(anyNumber, fc.constantFrom(Number.MIN_SAFE_INTEGER, -1), 4),
});

function anyRecords(waitingId: string) {
  const id = mostly(fc.oneof(fc.uuid(), fc.constantFrom("m", waitingId)), oddText, 5);
  const entry = fc.record({ id, sequence: anyNumber, ttlMs: fc.option(anyNumber, { nil: undefined, freq: 2 }) });
  const rejection = fc.option(fc.record({ reason: oddText, bundle: oddText, replays: anyNumber }), { nil: undefined });
  const opening = fc.record({ kind: fc.constant("opening"), heldFrom: anyNumber, answers: fc.option(oddText) });
  const receipts = fc.array(fc.record({ id, sequence: anyNumber, rejection }), { maxLength: 3 })
    .map((receipts) => record({ kind: "receipts", receipts }));
  const small = fc.tuple(anyLane, fc.array(fc.tuple(entry, anyContent), { maxLength: 3 })).map(([lane, pairs]) => {
    const entries = pairs.map(([entry, content]) => ({ ...entry, bytes: content.length }));
    return record({ kind: "messages", ...lane, entries }, concat(pairs.map(([, content]) => content)));
  });
  const large = fc.record({
    lane: anyLane,
    entry,
    content: anyContent,
    chunks: fc.array(fc.uint8Array({ maxLength: 50 }), { maxLength: 3 }),
    lie: mostly(fc.constant({}), fc.oneof(fc.record({ size: anyNumber }), fc.constant({ sha256: "0".repeat(64) })), 3),
  }).map(({ lane, entry, content, chunks, lie }) => {
    const digest = { size: concat(chunks).length, sha256: sha256Hex(concat(chunks)), ...lie as object };
    const head = { kind: "large", ...lane, entries: [{ ...entry, bytes: content.length }], ...digest };
    return concat([record(head, content), ...chunks.map((chunk) => record({ kind: "chunk" }, chunk))]);
  });
  const stray = fc.oneof(
    fc.constantFrom(OPENING, record({ kind: "chunk" }), record({ kind: "abandoned" })),
    receipts,
    anyJson.map((head) => record(head)),
    fc.uint8Array({ maxLength: 40 }),
    fc.tuple(fc.oneof(small, large), anyChange).map(([bytes, change]) => change(bytes)),
  );
  return fc.tuple(
    mostly(opening.map((head) => record(head)), stray),
    fc.array(receipts, { maxLength: 1 }),
    fc.array(mostly(fc.oneof(small, large), stray, 5), { maxLength: 4 }),
  ).map((parts) => parts.flat() as Uint8Array[]);
}

Deno.test("a changed bundle, or any other file, is refused with advice and brings in nothing", async () => {
  await using sites = await Sites.open();
  await sites.agent.send("whole");
  const genuine = Deno.readFileSync((await sites.agent.export()).path);
  const anyFile = fc.oneof(
    { weight: 4, arbitrary: anyChange.map((change) => change(genuine)) },
    { weight: 1, arbitrary: fc.uint8Array({ maxLength: 200 }) },
  );
  await fc.assert(
    fc.asyncProperty(anyFile, async (bytes) => {
      fc.pre(bytes.toHex() !== genuine.toHex());
      assert.equal(await importOrRefuse(sites, fileOf(sites, bytes)), undefined);
    }),
    FUZZ,
  );
  assert.deepEqual(await sites.hub.receive(), []);
  await sites.roundTrip();
  assert.deepEqual(await sites.hub.receive(), ["whole"]);
});

Deno.test("a good seal around malformed records is taken in or refused, and leaves the node working", async () => {
  await using sites = await Sites.open();
  const seen = { refused: 0, accepted: 0, rejected: 0 };
  await fc.assert(
    fc.asyncProperty(anyRecords(await sites.hub.send("waiting")), async (records) => {
      const result = await importOrRefuse(sites, await sealed(sites, records));
      seen.refused += Number(!result);
      seen.accepted += result?.accepted ?? 0;
      seen.rejected += result?.rejected ?? 0;
      await assertHubWorks(sites);
    }),
    { ...FUZZ, endOnFailure: true },
  );
  for (const [outcome, count] of Object.entries(seen)) assert(count > 0, `nothing was ${outcome}`);
  await sites.agent.send("genuine");
  await sites.roundTrip();
  assert.deepEqual(await sites.hub.receive(), ["genuine"]);
});

Deno.test("the longest time to live, and the earliest time of writing, leave the inbox readable", async () => {
  await using sites = await Sites.open();
  const records = [
    messages([{ id: "longest", ttlMs: Number.MAX_SAFE_INTEGER }], { writtenAt: Number.MAX_SAFE_INTEGER }),
    messages([{ id: "earliest", ttlMs: 0 }], { writtenAt: Number.MIN_SAFE_INTEGER }),
  ];
  for (const each of records) {
    await importOrRefuse(sites, await sealed(sites, [OPENING, each]));
    await assertHubWorks(sites);
  }
});

Deno.test("a record that announces a huge head or body is refused before that is read", async () => {
  for (const [headBytes, bodyBytes] of [[5 * MIB, 0], [2 ** 32 - 1, 0], [2, 2 ** 32 - 1]] as const) {
    const asked: number[] = [];
    const read = (count: number) => {
      asked.push(count);
      return Promise.resolve(prefix(headBytes, bodyBytes));
    };
    await assert.rejects(readRecord({ atEnd: () => Promise.resolve(false), read }), { code: "serialization" });
    assert.deepEqual(asked, [8]);
  }
});

Deno.test("an id that no node would write is not kept as a receipt", async () => {
  await using sites = await Sites.open();
  const file = await sealed(sites, [OPENING, messages([{ id: "x".repeat(MIB) }])]);
  assert.equal(await importOrRefuse(sites, file), undefined);
  assert.equal((await sites.hub.export()).receipts, 0);
});
