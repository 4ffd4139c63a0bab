import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { FrameReader } from "../../../src/tunnel/grpc/framing.ts";
import { anyCutting, FUZZED } from "../../support/properties.ts";

const MAX_BYTES = 200;
const UNREADABLE = "unreadable";

function framed(flag: number, body: Uint8Array) {
  return Buffer.concat([Buffer.from([flag, 0, 0, body.length >> 8, body.length & 0xff]), body]);
}

function read(chunks: Uint8Array[]) {
  const seen: string[] = [];
  const reader = new FrameReader(MAX_BYTES, {
    frame(bytes) {
      assert(bytes.length <= MAX_BYTES);
      seen.push(bytes.toHex());
    },
    unreadable: () => seen.push(UNREADABLE),
  });
  for (const chunk of chunks) reader.push(chunk);
  return seen;
}

const anyBody = fc.oneof(
  fc.uint8Array({ maxLength: 2 * MAX_BYTES, size: "max" }),
  fc.constantFrom(0, MAX_BYTES, MAX_BYTES + 1, 20_000).map((length) => new Uint8Array(length)),
);

/** A frame on the wire, and what a reader must make of it. */
const anyFrame = fc.tuple(anyBody, fc.constantFrom("plain", "gzip", "cut gzip", "false gzip"), fc.nat()).map(
  ([body, form, at]) => {
    const whole = body.length <= MAX_BYTES ? body.toHex() : UNREADABLE;
    if (form === "plain") return { bytes: framed(0, body), expected: whole };
    const packed = gzipSync(body);
    if (form === "gzip") return { bytes: framed(1, packed), expected: packed.length <= MAX_BYTES ? whole : UNREADABLE };
    const broken = form === "cut gzip"
      ? packed.subarray(0, at % packed.length)
      : Buffer.concat([Buffer.from("no"), body]);
    return { bytes: framed(1, broken), expected: UNREADABLE };
  },
);

Deno.test("each frame is delivered whole or reported, and a bad one never harms the next", () => {
  fc.assert(
    fc.property(fc.array(anyFrame, { maxLength: 6 }), anyCutting, (frames, cut) => {
      assert.deepEqual(
        read(cut(Buffer.concat(frames.map(({ bytes }) => bytes)))),
        frames.map(({ expected }) => expected),
      );
    }),
    FUZZED,
  );
});

Deno.test("a damaged stream reads the same however it is cut, and yields no frame over the limit", () => {
  const anyDamage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 });
  fc.assert(
    fc.property(fc.array(anyFrame, { minLength: 1, maxLength: 4 }), anyDamage, anyCutting, (frames, damage, cut) => {
      const stream = Buffer.concat(frames.map(({ bytes }) => bytes));
      for (const [at, byte] of damage) stream[at % stream.length] = byte;
      assert.deepEqual(read(cut(stream)), read([stream]));
    }),
    FUZZED,
  );
});
