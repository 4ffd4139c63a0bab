// Values on their way to the server and back. Answers come in the binary format, which the client cannot read.
import { Buffer } from "node:buffer";
import type { SqlType } from "../../../store/sql.ts";

/** What a parameter or a column can hold. */
export type SqlValue = number | string | Uint8Array | null;

const OID = { bool: 16, bytea: 17, int8: 20, int2: 21, int4: 23, text: 25, float8: 701, numeric: 1700 } as const;
const NUMERIC = { base: 10_000, negative: 0x4000, headBytes: 8 };

const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

export function oidOf(type: SqlType): number {
  if (type.startsWith("int")) return OID.int8;
  return type.startsWith("text") ? OID.text : OID.bytea;
}

/** An argument as the client's serializer takes it. */
export function encodeValue(value: SqlValue): string | Buffer | null {
  if (value === null) return null;
  if (typeof value === "string") return escapeZeros(value);
  if (typeof value !== "number") return Buffer.from(value.buffer, value.byteOffset, value.length);
  return String(Math.max(Number.MIN_SAFE_INTEGER, Math.min(Number.MAX_SAFE_INTEGER, Math.round(value))));
}

/** The value of this type that lies in `bytes` from `start` to `end`. */
export function decodeValue(oid: number, bytes: Uint8Array, view: DataView, start: number, end: number): SqlValue {
  switch (oid) {
    case OID.int8:
      return view.getInt32(start) * 2 ** 32 + view.getUint32(start + 4);
    case OID.bytea:
      return bytes.subarray(start, end);
    case OID.int4:
      return view.getInt32(start);
    case OID.int2:
      return view.getInt16(start);
    case OID.bool:
      return bytes[start]!;
    case OID.float8:
      return view.getFloat64(start);
    case OID.numeric:
      return decodeNumeric(view, start);
    default:
      return restoreZeros(decoder.decode(bytes.subarray(start, end)));
  }
}

function decodeNumeric(view: DataView, start: number): number {
  const weight = view.getInt16(start + 2);
  let sum = 0;
  for (let digit = 0; digit < view.getInt16(start); digit++) {
    sum += view.getInt16(start + NUMERIC.headBytes + 2 * digit) * NUMERIC.base ** (weight - digit);
  }
  return view.getUint16(start + 4) === NUMERIC.negative ? -sum : sum;
}

/** PostgreSQL's text cannot hold U+0000. It is stored behind U+0001, in a way that keeps the order. */
function escapeZeros(text: string): string {
  if (!text.includes("\0") && !text.includes("\x01")) return text;
  return text.replaceAll("\x01", "\x01\x02").replaceAll("\0", "\x01\x01");
}

function restoreZeros(text: string): string {
  return text.includes("\x01") ? text.replaceAll("\x01\x01", "\0").replaceAll("\x01\x02", "\x01") : text;
}
