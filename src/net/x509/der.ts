// The files of this folder parse and validate certificates in the runtime's place. `tls/certificate_guard.ts` says why.
import { Buffer } from "node:buffer";

/** The universal tags that certificates use. */
export const Tag = {
  boolean: 0x01,
  integer: 0x02,
  bitString: 0x03,
  octetString: 0x04,
  oid: 0x06,
  utf8String: 0x0c,
  numericString: 0x12,
  printableString: 0x13,
  teletexString: 0x14,
  ia5String: 0x16,
  utcTime: 0x17,
  generalizedTime: 0x18,
  universalString: 0x1c,
  bmpString: 0x1e,
  sequence: 0x30,
  set: 0x31,
} as const;

/** A fault in a certificate's encoding. Its message completes "The certificate is refused: …". */
export class MalformedError extends Error {
  override name = "MalformedError";
}

/** One encoded value. */
export interface Element {
  tag: number;
  value: Buffer;
  /** Tag, length and value. */
  encoded: Buffer;
}

/** The runtime's parser refuses this length and above. */
const LENGTH_LIMIT = 0xffff;
/** Each arc is in base 128, with the top bit set on all but its last byte, and with no leading zero. */
const OID_ARCS = /^(?:(?!80)(?:[89a-f].)*[0-7].)+$/;

/** An object identifier as people write it, from the hex that `DerReader.oid` gives. A very long one is cut. */
export function dottedOid(hex: string): string {
  const arcs: number[] = [];
  let arc = 0;
  for (const byte of Buffer.from(hex, "hex").subarray(0, 40)) {
    arc = arc * 128 + (byte & 0x7f);
    if (byte >= 0x80) continue;
    arcs.push(arc);
    arc = 0;
  }
  const [firstTwo = 0, ...rest] = arcs;
  const first = Math.min(2, Math.floor(firstTwo / 40));
  return [first, firstTwo - 40 * first, ...rest].join(".");
}

/** Reads DER and nothing looser: one-byte tags, and definite lengths in their shortest form. */
export class DerReader {
  #offset = 0;

  private constructor(private readonly bytes: Buffer) {}

  /** The only way to get a reader, so that no caller can overlook trailing bytes. */
  static readAll<T>(bytes: Buffer, read: (reader: DerReader) => T): T {
    const reader = new DerReader(bytes);
    const result = read(reader);
    if (!reader.atEnd) throw new MalformedError("it has trailing bytes");
    return result;
  }

  /** The element that the bytes start with, for a file in which others may follow. */
  static first(bytes: Buffer): Element {
    return new DerReader(bytes).any();
  }

  get atEnd(): boolean {
    return this.#offset === this.bytes.length;
  }

  nextIs(tag: number): boolean {
    return this.bytes[this.#offset] === tag;
  }

  /** The next element, whatever its tag. */
  any(): Element {
    const start = this.#offset;
    const tag = this.#take(1).readUInt8();
    if ((tag & 0x1f) === 0x1f) throw new MalformedError("it has a multi-byte tag");
    const value = this.#take(this.#length());
    return { tag, value, encoded: this.bytes.subarray(start, this.#offset) };
  }

  /** The next element, which must have this tag. */
  expect(tag: number): Element {
    if (!this.nextIs(tag)) throw new MalformedError("a field is missing or has the wrong type");
    return this.any();
  }

  /** Reads all that is inside the next element. */
  nested<T>(tag: number, read: (reader: DerReader) => T): T {
    return DerReader.readAll(this.expect(tag).value, read);
  }

  /** The items of a SEQUENCE OF or SET OF. */
  list<T>(tag: number, readItem: (reader: DerReader) => T): T[] {
    return this.nested(tag, (reader) => {
      const items: T[] = [];
      while (!reader.atEnd) items.push(readItem(reader));
      return items;
    });
  }

  /** An object identifier's encoding in hex, which is all that comparing takes. */
  oid(tag: number = Tag.oid): string {
    const hex = this.hex(tag);
    if (!OID_ARCS.test(hex)) throw new MalformedError("an object identifier is not DER");
    return hex;
  }

  /** The next element's value, in hex. */
  hex(tag: number): string {
    return this.expect(tag).value.toString("hex");
  }

  /** A BOOLEAN that is false when absent. */
  flag(): boolean {
    if (!this.nextIs(Tag.boolean)) return false;
    const value = this.any().value.toString("hex");
    if (value !== "00" && value !== "ff") throw new MalformedError("a boolean is not DER");
    return value === "ff";
  }

  /** An INTEGER from 0 to 127. */
  smallInteger(): number {
    const { value } = this.expect(Tag.integer);
    if (value.length !== 1 || value.readInt8() < 0) throw new MalformedError("a number is out of range");
    return value.readInt8();
  }

  /** An INTEGER that counts certificates. */
  count(tag: number = Tag.integer): number {
    const { value } = this.expect(tag);
    const isPadded = value[0] === 0 && (value[1] ?? 0x80) < 0x80;
    if (value.length === 0 || value.readInt8() < 0 || isPadded) throw new MalformedError("a number is out of range");
    return value.reduce((sum, byte) => sum * 256 + byte, 0);
  }

  /** The first eight flags of a BIT STRING, without those that it marks as unused. */
  firstBits(): number {
    const { value } = this.expect(Tag.bitString);
    const [unused, bits = 0] = value;
    if (unused === undefined || unused > 7) throw new MalformedError("a bit string is not DER");
    return value.length === 2 ? bits & (0xff << unused) : bits;
  }

  /** A BIT STRING of whole bytes. */
  wholeBytes(): Buffer {
    const { value } = this.expect(Tag.bitString);
    if (value[0] !== 0) throw new MalformedError("a key or signature has unused bits");
    return value.subarray(1);
  }

  #length(): number {
    const first = this.#take(1).readUInt8();
    if (first < 0x80) return first;
    if (first === 0x81 || first === 0x82) {
      const size = first - 0x80;
      const length = this.#take(size).readUIntBE(0, size);
      if (length >= (size === 1 ? 0x80 : 0x100) && length < LENGTH_LIMIT) return length;
    }
    throw new MalformedError("a length is not DER, or is too large");
  }

  #take(count: number): Buffer {
    if (count > this.bytes.length - this.#offset) throw new MalformedError("it is cut short");
    this.#offset += count;
    return this.bytes.subarray(this.#offset - count, this.#offset);
  }
}
