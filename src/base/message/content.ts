import { BinaryReader, BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { NO_BYTES } from "../bytes/bytes.ts";
import { pooled } from "../bytes/pool.ts";
import { varintBytes, writeVarint } from "../bytes/varint.ts";
import { StoreError } from "../errors.ts";

/** What a message says about itself. All of it is sealed on disk. */
export interface Heading {
  readonly type: string;
  readonly correlationId: string;
  readonly contentType: string;
  readonly metadata: Readonly<Record<string, string>>;
  /** What the sending node tells the receiving one about it. A release that does not know marks never sees them. */
  readonly marks?: Readonly<Record<string, string>>;
}

/** A message's heading and payload. */
export interface Content extends Heading {
  /** Empty when the payload is in the spool. */
  readonly payload: Uint8Array;
}

// The fields of `Content` in proto/tunnel.proto. A row and a batch hold the same bytes, so neither end re-encodes.
const CORRELATION_ID = 2;
const TYPE = 5;
const PAYLOAD = 6;
const METADATA = 7;
const CONTENT_TYPE = 9;
const MARKS = 10;
const MAX_REMEMBERED_BYTES = 1024;

// Messages come in runs with one heading.
let latest: { heading: Heading; bytes: Uint8Array } | undefined;

/** The bytes that a row holds and a batch carries. */
export function encodeContent(heading: Heading, payload: Uint8Array): Uint8Array {
  if (!latest || !isSame(latest.heading, heading)) {
    latest = { heading: { ...heading, metadata: { ...heading.metadata } }, bytes: encodeHeading(heading) };
  }
  const content = pooled(latest.bytes.length + varintBytes(payload.length) + payload.length);
  content.set(latest.bytes);
  content.set(payload, writeVarint(content, latest.bytes.length, payload.length));
  return content;
}

function isSame(a: Heading, b: Heading): boolean {
  if (a.type !== b.type || a.correlationId !== b.correlationId || a.contentType !== b.contentType) return false;
  if (a.marks !== b.marks && !haveSameEntries(a.marks ?? {}, b.marks ?? {})) return false;
  return haveSameEntries(a.metadata, b.metadata);
}

function haveSameEntries(a: Heading["metadata"], b: Heading["metadata"]): boolean {
  for (const key in a) if (a[key] !== b[key]) return false;
  for (const key in b) if (a[key] !== b[key]) return false;
  return true;
}

/** Everything before the payload's length. */
function encodeHeading(heading: Heading): Uint8Array {
  const writer = new BinaryWriter();
  const field = (number: number): BinaryWriter => writer.tag(number, WireType.LengthDelimited);
  // First, for `hasMarks`.
  writeEntries(writer, MARKS, heading.marks ?? {});
  if (heading.correlationId) field(CORRELATION_ID).string(heading.correlationId);
  field(TYPE).string(heading.type);
  writeEntries(writer, METADATA, heading.metadata);
  if (heading.contentType) field(CONTENT_TYPE).string(heading.contentType);
  return field(PAYLOAD).finish();
}

function writeEntries(writer: BinaryWriter, number: number, entries: Heading["metadata"]): BinaryWriter {
  for (const key of Object.keys(entries).sort()) {
    writer.tag(number, WireType.LengthDelimited).fork();
    writer.tag(1, WireType.LengthDelimited).string(key);
    writer.tag(2, WireType.LengthDelimited).string(entries[key]!).join();
  }
  return writer;
}

/** The bytes that give an encoded content these marks too, when they are put before it. */
export function encodeMarks(marks: Heading["metadata"]): Uint8Array {
  return writeEntries(new BinaryWriter(), MARKS, marks).finish();
}

/** Whether an encoded content has marks. It reads only one byte. */
export function hasMarks(content: Uint8Array): boolean {
  return content[0] === (MARKS << 3 | WireType.LengthDelimited);
}

// The last heading that came before a payload, and its bytes up to that payload's length.
let latestRead: { heading: Heading; bytes: Uint8Array } | undefined;

/** The reverse of `encodeContent`. The payload shares the memory of `bytes`. Throws if they are not protobuf. */
export function decodeContent(bytes: Uint8Array): Content {
  const payload = latestRead && payloadAfter(latestRead.bytes, bytes);
  if (payload) {
    const { type, correlationId, contentType, metadata, marks } = latestRead!.heading;
    const content = { type, correlationId, contentType, metadata: { ...metadata }, payload };
    return marks ? { ...content, marks } : content;
  }
  const content = { type: "", correlationId: "", contentType: "", metadata: {}, payload: NO_BYTES };
  const entries: [string, string][] = [];
  const markEntries: [string, string][] = [];
  let headingBytes = 0;
  try {
    eachField(bytes, (number, reader) => {
      headingBytes = number === PAYLOAD ? reader.pos : 0;
      if (number === TYPE) content.type = reader.string();
      else if (number === PAYLOAD) content.payload = reader.bytes();
      else if (number === CORRELATION_ID) content.correlationId = reader.string();
      else if (number === CONTENT_TYPE) content.contentType = reader.string();
      else if (number === METADATA) entries.push(decodeEntry(reader.bytes()));
      else if (number === MARKS) markEntries.push(decodeEntry(reader.bytes()));
      else reader.bytes();
    });
  } catch (cause) {
    throw new StoreError("serialization", "The message's content is not valid protobuf.", { cause });
  }
  // `fromEntries` keeps a key such as `__proto__` as plain data.
  if (entries.length > 0) content.metadata = Object.fromEntries(entries);
  const marks = markEntries.length > 0 ? Object.fromEntries(markEntries) : undefined;
  if (headingBytes > 0 && headingBytes <= MAX_REMEMBERED_BYTES) {
    const { type, correlationId, contentType, metadata } = content;
    const copy = pooled(headingBytes);
    copy.set(bytes.subarray(0, headingBytes));
    latestRead = { heading: { type, correlationId, contentType, metadata: { ...metadata }, marks }, bytes: copy };
  }
  return marks ? { ...content, marks } : content;
}

/** Undefined unless `bytes` are this heading, a length, and that many bytes. */
function payloadAfter(heading: Uint8Array, bytes: Uint8Array): Uint8Array | undefined {
  let offset = 0;
  for (; offset < heading.length; offset++) if (bytes[offset] !== heading[offset]) return undefined;
  for (let length = 0, shift = 0; shift < 28 && offset < bytes.length; shift += 7) {
    const byte = bytes[offset++]!;
    length |= (byte & 0x7f) << shift;
    if (byte < 0x80) return offset + length === bytes.length ? bytes.subarray(offset) : undefined;
  }
  return undefined;
}

function decodeEntry(bytes: Uint8Array): [string, string] {
  const entry: [string, string] = ["", ""];
  eachField(bytes, (number, reader) => {
    const text = reader.string();
    if (number === 1 || number === 2) entry[number - 1] = text;
  });
  return entry;
}

/** Visits the length-delimited fields, and skips the rest. */
function eachField(bytes: Uint8Array, visit: (number: number, reader: BinaryReader) => void): void {
  const reader = new BinaryReader(bytes);
  while (reader.pos < reader.len) {
    const [number, wireType] = reader.tag();
    if (wireType === WireType.LengthDelimited) visit(number, reader);
    else reader.skip(wireType, number);
  }
}
