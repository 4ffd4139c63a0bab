import type { Buffer } from "node:buffer";

export const Tag = {
  boolean: 0x01,
  integer: 0x02,
  bitString: 0x03,
  octetString: 0x04,
  oid: 0x06,
  utcTime: 0x17,
  generalizedTime: 0x18,
  bmpString: 0x1e,
  sequence: 0x30,
  set: 0x31,
} as const;

/** Its message completes "The certificate is refused: …". */
export class MalformedError extends Error {
  override name = "MalformedError";
}

export interface Element {
  tag: number;
  value: Buffer;
  /** Tag, length and value. */
  encoded: Buffer;
}

/** The runtime's parser refuses this length and above. */
const LENGTH_LIMIT = 0xffff;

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

  get atEnd(): boolean {
    return this.#offset === this.bytes.length;
  }

  nextIs(tag: number): boolean {
    return this.bytes[this.#offset] === tag;
  }

  any(): Element {
    const start = this.#offset;
    const tag = this.#take(1).readUInt8();
    if ((tag & 0x1f) === 0x1f) throw new MalformedError("it has a multi-byte tag");
    const value = this.#take(this.#length());
    return { tag, value, encoded: this.bytes.subarray(start, this.#offset) };
  }

  expect(tag: number): Element {
    if (!this.nextIs(tag)) throw new MalformedError("a field is missing or has the wrong type");
    return this.any();
  }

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
  oid(): string {
    return this.expect(Tag.oid).value.toString("hex");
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
