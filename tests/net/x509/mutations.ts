import { Buffer } from "node:buffer";
import fc from "fast-check";
import { DerReader } from "../../../src/net/x509/der.ts";
import { der } from "../../support/certificates.ts";

type Edit = (element: Buffer) => Buffer;

const byte = fc.integer({ min: 0, max: 255 });

const edit: fc.Arbitrary<Edit> = fc.oneof(
  fc.tuple(fc.nat(), byte).map(([at, value]) => (old: Buffer) => splice(old, at % old.length, 1, [value])),
  fc.tuple(fc.nat(3), byte).map(([at, value]) => (old: Buffer) => splice(old, at, 1, [value])),
  fc.tuple(fc.nat(), byte).map(([at, value]) => (old: Buffer) => splice(old, at % (old.length + 1), 0, [value])),
  fc.nat().map((at) => (old: Buffer) => old.subarray(0, at % old.length)),
  fc.constantFrom<Edit>(
    () => Buffer.alloc(0),
    (old) => Buffer.concat([old, old]),
    (old) => Buffer.concat([old, der(0x05)]),
    (old) => der(old.readUInt8()),
    (old) => old.readUInt8(1) < 0x80 ? splice(old, 1, 0, [0x81]) : splice(old, 1, 1, [old.readUInt8(1) + 1, 0]),
  ),
);

/** A certificate with one element damaged, and the lengths around it put right, so that the damage is reached. */
export function mutationsOf(certificate: Buffer): fc.Arbitrary<Buffer> {
  const places = placesIn(certificate);
  return fc.tuple(fc.noBias(fc.constantFrom(...places)), edit)
    .map(([editThere, change]) => editThere(change))
    .filter((mutant) => !mutant.equals(certificate));
}

function placesIn(element: Buffer): ((change: Edit) => Buffer)[] {
  const tag = element.readUInt8();
  // A certificate's octet strings are the values of its extensions, which are DER too.
  const holdsElements = (tag & 0x20) !== 0 || tag === 0x04;
  const children = holdsElements ? DerReader.readAll(element, (r) => r.list(tag, (items) => items.any().encoded)) : [];
  const inner = children.flatMap((child, index) =>
    placesIn(child).map((editThere) => (change: Edit) => der(tag, ...children.with(index, editThere(change))))
  );
  return [(change) => change(element), ...inner];
}

function splice(bytes: Buffer, at: number, removed: number, added: number[]): Buffer {
  return Buffer.concat([bytes.subarray(0, at), Buffer.from(added), bytes.subarray(at + removed)]);
}
