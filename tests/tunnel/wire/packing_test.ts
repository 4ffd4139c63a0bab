import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { deflateRawSync, zstdCompressSync } from "node:zlib";
import { create } from "@bufbuild/protobuf";
import { utf8 } from "../../../src/base/bytes/bytes.ts";
import { ACCEPTED } from "../../../src/base/message/delivery.ts";
import { MessageIds } from "../../../src/base/message/message_id.ts";
import { fromShortAck, toShortAck } from "../../../src/tunnel/wire/batches.ts";
import { type PackedFields, Packer, Unpacker } from "../../../src/tunnel/wire/packing.ts";
import { PackedSchema, ShortAckSchema } from "../../../src/tunnel/wire/tunnel_pb.ts";

const packed = (fields: PackedFields | undefined) => create(PackedSchema, fields);
const reading = (n: number) => utf8(JSON.stringify({ sensor: "line-3/press-7", unit: "kilopascal", status: "ok", n }));

Deno.test("frames of every size come back whole, over more channels than there are contexts", () => {
  const packer = new Packer();
  const unpacker = new Unpacker();
  let packedFrames = 0;
  for (let n = 0; n < 600; n++) {
    const frame = utf8(`reading ${n};`.repeat([1, 9, 150, 171, 3000][n % 5]));
    const fields = packer.pack(n < 300 ? "one" : `line-${n * n % 41}`, frame);
    if (!fields) continue;
    packedFrames++;
    assert.deepEqual(unpacker.unpack(packed(fields)), frame);
  }
  assert(packedFrames >= 480, `${packedFrames} were packed.`);
});

Deno.test("a small frame gains from its own channel's last frames, and never from another's", () => {
  const packer = new Packer();
  const alone = packer.pack("a", reading(1))!.deflate!;
  assert(packer.pack("a", reading(2))!.deflate!.length < alone.length / 4);
  for (let channel = 0; channel < 40; channel++) {
    assert.deepEqual(packer.pack(`${channel}`, reading(1))!.deflate, alone);
  }
});

Deno.test("what does not shrink goes as it is, and packing starts again when the content changes", () => {
  const packer = new Packer();
  for (let n = 0; n < 200; n++) assert.equal(packer.pack("a", randomBytes(4096)), undefined);
  const later = Array.from({ length: 66 }, () => packer.pack("a", new Uint8Array(4096)));
  assert(later.at(-1)?.zstd);
});

Deno.test("a frame that is damaged, out of turn or beyond its bound is refused", () => {
  const refused: PackedFields[] = [
    { zstd: zstdCompressSync(new Uint8Array(4 * 2 ** 20 + 1)) },
    { zstd: zstdCompressSync(randomBytes(5000)).subarray(0, 8) },
    { zstd: utf8("not zstd") },
    { deflate: deflateRawSync(new Uint8Array(2049)) },
    { deflate: deflateRawSync(reading(1)), turn: 1 },
    { deflate: deflateRawSync(reading(1)), context: 16 },
    { deflate: Uint8Array.of(0xff, 0xff) },
    {},
  ];
  for (const fields of refused) assert.throws(() => new Unpacker().unpack(packed(fields)));
  assert.deepEqual(new Unpacker().unpack(packed({ deflate: deflateRawSync(reading(1)) })), reading(1));
});

Deno.test("a short ACK names one run in flight, or none", () => {
  const ids = new MessageIds();
  const id = ids.next(7);
  const short = create(ShortAckSchema, toShortAck({ acceptedIds: [id], acceptedSpans: [3] }));
  assert.deepEqual(fromShortAck(short, [ids.next(6), id, ids.next(7)]), [{ id, span: 3, outcome: ACCEPTED }]);
  assert.deepEqual(fromShortAck(short, [ids.next(7)]), []);
  assert.deepEqual(fromShortAck(short, [id, `00000000-0000-${id.slice(14)}`]), []);
  assert.equal(toShortAck({ acceptedIds: ["an id of a peer's own"] }), undefined);
  assert.equal(toShortAck({ acceptedIds: [id], others: [{ messageId: "x" }] }), undefined);
});
