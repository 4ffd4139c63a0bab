// SQLite's record format: https://sqlite.org/fileformat2.html#record_format

/** A value as a store's tables hold them. None holds a float. */
export type StoredValue = number | string | Uint8Array | null;

const INTEGER_BYTES = [0, 1, 2, 3, 4, 6, 8];
const FIRST_BLOB_TYPE = 12;
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/** A number of one to nine bytes, and where it ends. NaN if the bytes end first. */
export function readVarint(bytes: Uint8Array, offset: number): { value: number; end: number } {
  let value = 0;
  for (let end = offset + 1; end <= bytes.length; end++) {
    const byte = bytes[end - 1]!;
    if (end - offset === 9) return { value: value * 256 + byte, end };
    value = value * 128 + (byte & 0x7f);
    if (byte < 0x80) return { value, end };
  }
  return { value: NaN, end: bytes.length };
}

/** Undefined unless the record's header accounts for its bytes exactly. */
export function decodeRecord(bytes: Uint8Array): StoredValue[] | undefined {
  const { value: headerBytes, end } = readVarint(bytes, 0);
  if (!(headerBytes > end && headerBytes <= bytes.length)) return undefined;
  const values: StoredValue[] = [];
  let bodyOffset = headerBytes;
  for (let offset = end; offset < headerBytes;) {
    const type = readVarint(bytes, offset);
    const length = lengthOf(type.value);
    if (type.end > headerBytes || !(bodyOffset + length <= bytes.length)) return undefined;
    const value = valueOf(type.value, bytes.subarray(bodyOffset, bodyOffset + length));
    if (typeof value === "number" && !Number.isSafeInteger(value)) return undefined;
    values.push(value);
    offset = type.end;
    bodyOffset += length;
  }
  return bodyOffset === bytes.length ? values : undefined;
}

function lengthOf(type: number): number {
  if (type >= FIRST_BLOB_TYPE) return Math.floor((type - FIRST_BLOB_TYPE) / 2);
  return type === 8 || type === 9 ? 0 : INTEGER_BYTES[type] ?? NaN;
}

function valueOf(type: number, bytes: Uint8Array): StoredValue {
  if (type >= FIRST_BLOB_TYPE) return type % 2 === 0 ? bytes : decoder.decode(bytes);
  if (type === 0) return null;
  if (type === 8 || type === 9) return type - 8;
  const signedFirstByte = bytes[0]! << 24 >> 24;
  return bytes.subarray(1).reduce((value, byte) => value * 256 + byte, signedFirstByte);
}
