// What is inside a bundle's seal: an opening, the receipts, then each channel's messages from the first that waits.
// A record is two lengths, a JSON head and a body.
import { zstdCompressSync } from "node:zlib";
import * as v from "valibot";
import { concat, MIB, NO_BYTES, utf8 } from "../base/bytes/bytes.ts";
import { decompress } from "../base/bytes/zstd.ts";
import { StoreError } from "../base/errors.ts";

const PREFIX_BYTES = 8;
const MAX_RECORD_BYTES = 64 * MIB;
// A head lists one page of messages or receipts. Parsed, JSON can take twenty times its size.
const MAX_HEAD_BYTES = 4 * MIB;
const MAX_UNPACKED_BYTES = 4 * MIB;
// In UTF-16 units, twice the longest message id. Ids are kept as receipts, even those that are rejected.
const MAX_NAME_LENGTH = 512;
// Thousands of years, and small enough that the expiry which is worked out from two such times stays exact.
const MAX_TIME_MS = 2 ** 50;

const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const name = v.pipe(v.string(), v.maxLength(MAX_NAME_LENGTH));
const timeMs = v.pipe(v.number(), v.safeInteger(), v.minValue(-MAX_TIME_MS), v.maxValue(MAX_TIME_MS));
const Entry = v.object({
  id: name,
  sequence: count,
  previous: v.optional(count),
  ttlMs: v.optional(v.pipe(timeMs, v.minValue(0))),
  bytes: count,
});
const Rejection = v.object({ reason: v.string(), bundle: v.string(), replays: count });
const GapReportRecord = v.object({
  storeId: name,
  peerStoreId: name,
  accepted: v.pipe(v.array(v.object({ channel: name, id: name })), v.readonly()),
  gaps: v.pipe(v.array(v.object({ channel: name, firstSequence: count, lastSequence: count })), v.readonly()),
});
const LANE = { channel: name, replays: count, writtenAt: timeMs };

/** A record's JSON head, which says what kind it is. */
const RecordHeader = v.variant("kind", [
  // `answers` is the last bundle whose receipts the writer has applied.
  v.object({
    kind: v.literal("opening"),
    heldFrom: count,
    answers: v.nullable(v.string()),
    lanes: v.optional(GapReportRecord),
    // The first release passes over this field, and cannot read a `packed` record.
    readsPacked: v.optional(v.boolean()),
    // An agent's health, packed as for the tunnel, in base64.
    report: v.optional(v.object({ packed: v.pipe(v.string(), v.base64()), madeAt: timeMs })),
    features: v.optional(v.pipe(v.array(name), v.readonly())),
  }),
  v.object({
    kind: v.literal("receipts"),
    receipts: v.array(v.object({ id: v.string(), sequence: count, rejection: v.optional(Rejection) })),
  }),
  // The body is their contents, one after the other.
  v.object({ kind: v.literal("messages"), ...LANE, entries: v.array(Entry) }),
  // Chunks follow until they make up `size`, or until `abandoned`.
  v.object({
    kind: v.literal("large"),
    ...LANE,
    entries: v.strictTuple([Entry]),
    size: count,
    sha256: v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/)),
  }),
  v.object({ kind: v.literal("chunk") }),
  v.object({ kind: v.literal("abandoned") }),
  // The body is one other record, as a Zstandard frame.
  v.object({ kind: v.literal("packed") }),
]);

export type RecordHeader = v.InferOutput<typeof RecordHeader>;
/** The head of one kind of record. */
export type RecordHeaderOf<Kind extends RecordHeader["kind"]> = Extract<RecordHeader, { kind: Kind }>;

/** One record, as it was read. */
export interface BundleRecord {
  readonly head: RecordHeader;
  readonly body: Uint8Array;
}

/** The opened bytes of a bundle. `read` gives exactly `count` bytes, or throws. */
export interface RecordInput {
  atEnd(): Promise<boolean>;
  read(count: number): Promise<Uint8Array>;
}

/** One record's bytes, ready to be sealed. */
export function encodeRecord(head: RecordHeader, body: Uint8Array = NO_BYTES): Uint8Array {
  const json = utf8(JSON.stringify(head));
  const prefix = new DataView(new ArrayBuffer(PREFIX_BYTES));
  prefix.setUint32(0, json.length);
  prefix.setUint32(4, body.length);
  return concat([new Uint8Array(prefix.buffer), json, body]);
}

/** A record compressed, or as it is if that is no larger. */
export function packRecord(record: Uint8Array): Uint8Array {
  if (record.length > MAX_UNPACKED_BYTES) return record;
  const packed = encodeRecord({ kind: "packed" }, zstdCompressSync(record));
  return packed.length < record.length ? packed : record;
}

/** The next record, unpacked, or undefined at the end. Throws `serialization` if it is malformed. */
export async function readRecord(input: RecordInput): Promise<BundleRecord | undefined> {
  if (await input.atEnd()) return undefined;
  const record = await readOne(input);
  if (record.head.kind !== "packed") return record;
  let rest = unpack(record.body);
  const inner = await readOne({
    read(count) {
      if (count > rest.length) return Promise.reject(malformed());
      const bytes = rest.subarray(0, count);
      rest = rest.subarray(count);
      return Promise.resolve(bytes);
    },
  });
  if (rest.length > 0 || inner.head.kind === "packed") throw malformed();
  return inner;
}

function unpack(body: Uint8Array): Uint8Array {
  try {
    return decompress(body, MAX_UNPACKED_BYTES);
  } catch {
    throw malformed();
  }
}

async function readOne(input: Pick<RecordInput, "read">): Promise<BundleRecord> {
  const prefix = new DataView(Uint8Array.from(await input.read(PREFIX_BYTES)).buffer);
  const headBytes = prefix.getUint32(0);
  const bodyBytes = prefix.getUint32(4);
  if (headBytes > MAX_HEAD_BYTES || headBytes + bodyBytes > MAX_RECORD_BYTES) throw malformed();
  const head = parseHead(await input.read(headBytes));
  if ("entries" in head && head.entries.reduce((sum, { bytes }) => sum + bytes, 0) !== bodyBytes) throw malformed();
  return { head, body: await input.read(bodyBytes) };
}

/** The error for a bundle whose seal is good and whose records are not. */
export function malformed(): StoreError {
  return new StoreError("serialization", "It holds a record that this release cannot read.");
}

function parseHead(json: Uint8Array): RecordHeader {
  try {
    // Without `abortEarly`, a long list of bad entries would get a report for each.
    return v.parse(RecordHeader, JSON.parse(new TextDecoder().decode(json)), { abortEarly: true });
  } catch {
    throw malformed();
  }
}
