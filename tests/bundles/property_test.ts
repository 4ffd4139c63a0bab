import assert from "node:assert/strict";
import fc from "fast-check";
import { concat } from "../../src/base/bytes/bytes.ts";
import { DAY_MS } from "../../src/base/text/units.ts";
import { sealedStreamSize, StreamOpener, StreamSealer } from "../../src/crypto/sealed_stream.ts";
import { encodeRecord, readRecord } from "../../src/bundles/records.ts";
import { Sites } from "./sites.ts";

const SEED = Number(Deno.env.get("SEED") ?? 6);
const BLOCK = 65_536;
const side = fc.constantFrom("hub" as const, "agent" as const);
const act = <const Kind extends string, Fields extends object>(
  kind: Kind,
  weight: number,
  fields: { [Key in keyof Fields]: fc.Arbitrary<Fields[Key]> },
) => ({ weight, arbitrary: fc.tuple(side, fc.record<Fields>(fields)).map(([at, rest]) => ({ kind, at, ...rest })) });
const ACTION = fc.oneof(
  act("send", 8, {
    channel: fc.constantFrom("a", "b"),
    size: fc.constantFrom(0, 0, 0, 0, 3000, 70_000, 70_000, 1_100_000),
  }),
  act("export", 5, { maxBytes: fc.constantFrom(undefined, undefined, 4096, 150_000) }),
  act("import", 7, { back: fc.constantFrom(0, 0, 0, 1, 2, 5, 50) }),
  act("cut", 2, { where: fc.nat() }),
  act("alter", 2, { where: fc.nat() }),
  act("consume", 2, {}),
  act("fortnight", 2, {}),
  act("exchange", 2, {}),
);

Deno.test("bundles that are dropped, shuffled, repeated, cut or altered deliver each message once and in order", async () => {
  const fired = { dropped: 0, repeated: 0, late: 0, cut: 0, alter: 0, salvaged: 0, limited: 0, tooOld: 0 };
  const property = fc.asyncProperty(fc.array(ACTION, { minLength: 60, maxLength: 80 }), async (actions) => {
    await using sites = await Sites.open();
    const log = () => ({ sent: [] as string[], got: [] as string[], bundles: [] as { path: string; uses: number }[] });
    // By the side that sends.
    const logs = { hub: log(), agent: log() };
    const other = { hub: "agent", agent: "hub" } as const;
    for (const action of actions) {
      const [from, to, { sent, got, bundles }] = [sites[action.at], sites[other[action.at]], logs[action.at]];
      if (action.kind === "send") {
        sent.push(`${action.channel} ${sent.length}`);
        await from.send(sent.at(-1)!, action);
      } else if (action.kind === "export") {
        const { path, bytes, left } = await from.export({ maxBytes: action.maxBytes });
        assert.equal(Deno.statSync(path).size, bytes);
        assert(bytes <= (action.maxBytes ?? Infinity));
        fired.limited += left.length;
        bundles.push({ path, uses: 0 });
      } else if (action.kind === "consume") got.push(...await to.receive());
      else if (action.kind === "exchange") await sites.roundTrip();
      else if (action.kind === "fortnight") sites.aheadMs += 14 * DAY_MS;
      else if (bundles.length > 0 && action.kind === "import") {
        const index = Math.max(0, bundles.length - 1 - action.back);
        fired.late += Number(bundles.slice(index + 1).some(({ uses }) => uses > 0));
        fired.repeated += Number(bundles[index]!.uses++ > 0);
        fired.tooOld += (await to.import(bundles[index]!)).held.size;
      } else if (bundles.length > 0 && "where" in action) {
        const spoilt = sites.spoil(bundles.at(-1)!, (bytes) => {
          const at = Math.imul(action.where, 2654435761) >>> 0;
          return action.kind === "cut"
            ? bytes.slice(0, at % bytes.length)
            : bytes.with(at % bytes.length, ~bytes[at % bytes.length]!);
        });
        await assert.rejects(to.import(spoilt), ({ message }: Error) => {
          fired.salvaged += Number(/before that: [1-9]/.test(message));
          return /damaged or cut short|not a bundle|is empty/.test(message);
        });
        fired[action.kind]++;
      }
    }
    for (let round = 0; round < 4; round++) await sites.roundTrip();
    for (const name of ["hub", "agent"] as const) {
      const { sent, got, bundles } = logs[name];
      fired.dropped += bundles.filter(({ uses }) => uses === 0).length;
      got.push(...await sites[other[name]].receive());
      const byChannel = (texts: string[]) => Object.groupBy(texts, (text) => text[0]!);
      assert.deepEqual(byChannel(got), byChannel(sent));
      assert.deepEqual(await sites[name].held(), []);
      assert.equal((await sites[name].export()).receipts, 0);
    }
  });
  await fc.assert(property, { seed: SEED, numRuns: 8, endOnFailure: true });
  for (const [fault, count] of Object.entries(fired)) assert(count > 0, `${fault} never happened with seed ${SEED}`);
});

function reading(bytes: Uint8Array) {
  let at = 0;
  return {
    atEnd: () => Promise.resolve(at >= bytes.length),
    read: (count: number) => Promise.resolve(bytes.subarray(at, at += count)),
  };
}

Deno.test("a sealed stream opens whole, and not when cut at a block, extended or rearranged", async () => {
  const key = crypto.getRandomValues(new Uint8Array(32));
  for (const length of [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK, 2 * BLOCK + 5]) {
    const plain = Uint8Array.from({ length }, (_, index) => index % 251);
    const blocks: Uint8Array[] = [];
    const sealer = new StreamSealer(key, (block) => Promise.resolve(void blocks.push(block)));
    for (let at = 0; at < length; at += 50_000) await sealer.write(plain.subarray(at, at + 50_000));
    await sealer.end();
    assert.equal(concat(blocks).length, sealedStreamSize(length));
    const open = async (parts: Uint8Array[]) => {
      const opener = new StreamOpener(key, reading(concat(parts)).read);
      return [await opener.read(length), await opener.atEnd()];
    };
    assert.deepEqual(await open(blocks), [plain, true]);
    const wrong = [blocks.slice(0, -1), [...blocks, Uint8Array.of(0)], blocks.slice(1), [blocks[0]!, ...blocks]];
    if (blocks.length > 2) wrong.push([blocks[1]!, blocks[0]!, blocks[2]!]);
    for (const parts of wrong) await assert.rejects(open(parts), { code: "decryption" });
  }
});

Deno.test("a record with any bytes changed is read or refused as malformed", async () => {
  const entries = [{ id: "m", sequence: 1, bytes: 3 }];
  const head = { kind: "messages" as const, channel: "a", replays: 0, writtenAt: 1, entries };
  const record = encodeRecord(head, Uint8Array.of(1, 2, 3));
  assert.deepEqual(await readRecord(reading(record)), { head, body: Uint8Array.of(1, 2, 3) });
  const edits = fc.array(fc.tuple(fc.nat(record.length - 1), fc.nat(255)), { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(edits, async (edits) => {
    const read = await readRecord(reading(edits.reduce((bytes, [at, byte]) => bytes.with(at, byte), record)))
      .catch((error) => assert.equal(error.code, "serialization"));
    if (read) assert.equal(read.head.kind, "messages");
  });
  await fc.assert(property, { seed: SEED, numRuns: 500 });
});
