import assert from "node:assert/strict";
import { zstdCompressSync, zstdDecompressSync } from "node:zlib";
import { KIB, MIB, sameBytes, utf8 } from "../../../src/base/bytes/bytes.ts";
import { compress, decompress } from "../../../src/base/bytes/zstd.ts";

const textOf = (length: number) =>
  utf8(Array.from({ length: length / 4 + 1 }, (_, n) => `${n * 2654435761 % 9973 + 1000}`).join("").slice(0, length));

Deno.test("frames of any size agree with the runtime's own functions, both ways", () => {
  for (const length of [1, 100, 40 * KIB, 320 * KIB - 1, 320 * KIB, 320 * KIB + 1, 640 * KIB, 2 * MIB]) {
    const text = textOf(length);
    assert.deepEqual(new Uint8Array(zstdDecompressSync(compress(text))), text);
    assert.deepEqual(decompress(zstdCompressSync(text), length), text);
    assert.throws(() => decompress(compress(text), length - 1), /too much/);
  }
});

Deno.test("a frame that is damaged or cut short does not spoil the next one", async () => {
  const text = textOf(600 * KIB);
  const frame = compress(text);
  const damaged = frame.map((byte, index) => index % 50 === 20 ? ~byte : byte);
  for (const bad of [damaged, frame.subarray(0, 3), frame.subarray(0, 200), frame.subarray(0, -5)]) {
    await Promise.try(decompress, bad, MIB).then((bytes) => assert(!sameBytes(bytes, text)), () => {});
    assert.deepEqual(decompress(frame, MIB), text);
  }
});
