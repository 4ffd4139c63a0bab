import assert from "node:assert/strict";
import { zstdCompressSync } from "node:zlib";
import { encodeRecord, packRecord, readRecord } from "../../src/bundles/records.ts";
import { Sites } from "./sites.ts";

const TEXT = "the same words again ".repeat(5000);

Deno.test("a bundle is compressed once the other side has said that it reads that, but not a channel that opts out", async () => {
  await using sites = await Sites.open();
  const { agent, hub } = sites;
  await agent.send(TEXT);
  assert((await agent.export()).bytes > TEXT.length);
  assert((await agent.export({ compress: true })).bytes < 2000);

  await agent.import(await hub.export());
  assert((await agent.export({ compress: false })).bytes > TEXT.length);
  const packed = await agent.export();
  assert(packed.bytes < 2000);
  assert.equal((await hub.import(packed)).accepted, 1);

  await agent.services.channels.update("default", { compress: false }, "test");
  assert((await agent.export()).bytes > TEXT.length);
});

Deno.test("a packed record holds exactly one plain record, within a bound", async () => {
  const read = (bytes: Uint8Array) =>
    readRecord({
      atEnd: () => Promise.resolve(false),
      read(count) {
        const part = bytes.subarray(0, count);
        bytes = bytes.subarray(count);
        return Promise.resolve(part);
      },
    });
  const wrap = (inner: Uint8Array) => encodeRecord({ kind: "packed" }, zstdCompressSync(inner));
  const body = new Uint8Array(5000).fill(7);
  const chunk = encodeRecord({ kind: "chunk" }, body);
  assert.deepEqual(await read(packRecord(chunk)), { head: { kind: "chunk" }, body });
  const tooLarge = encodeRecord({ kind: "chunk" }, new Uint8Array(4 * 2 ** 20));
  for (const inner of [tooLarge, wrap(chunk), chunk.subarray(0, 100), Uint8Array.of(...chunk, 0)]) {
    await assert.rejects(read(wrap(inner)), /cannot read/);
  }
});
