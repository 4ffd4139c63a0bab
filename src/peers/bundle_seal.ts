// A bundle's clear header, and its key. The header names nobody: a reader finds the sender by trying the keys it has.
import { timingSafeEqual } from "node:crypto";
import { concat, randomBytes, sameBytes, utf8 } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import { deriveKey, sha256Hex } from "../crypto/hash.ts";
import {
  type ReadBytes,
  sealedStreamSize,
  StreamOpener,
  StreamSealer,
  type WriteBytes,
} from "../crypto/sealed_stream.ts";

const MAGIC = utf8("STOWLINE-BUNDLE");
const VERSION = 1;
const SALT_AT = MAGIC.length + 1;
const TAG_AT = SALT_AT + 32;
// The checksum only tells a damaged header from one that is for somebody else.
const CHECKSUM_AT = TAG_AT + 32;
const HEADER_BYTES = CHECKSUM_AT + 4;

/** Which end of the tunnel a node is. */
export type NodeRole = "hub" | "agent";

/** An agent, and the key that it shares with its hub. */
export interface BundleSecret {
  readonly agent: string;
  readonly key: Uint8Array;
}

/** Seals what is written to it into one bundle. Disposing of it wipes the key. */
export interface BundleWriter extends Disposable {
  readonly id: string;
  /** How large the file would be if it ended after this many more bytes. */
  sizeWith(moreBytes: number): number;
  write(bytes: Uint8Array): Promise<void>;
  end(): Promise<void>;
}

/** The content of one bundle. It hands out only authentic bytes, and disposing of it wipes the key. */
export interface BundleReader extends Disposable {
  readonly id: string;
  readonly agent: string;
  atEnd(): Promise<boolean>;
  read(count: number): Promise<Uint8Array>;
}

/** Starts a bundle under a key of its own, and writes its header to `output`. */
export async function sealBundle(secret: BundleSecret, writer: NodeRole, output: WriteBytes): Promise<BundleWriter> {
  const salt = randomBytes(TAG_AT - SALT_AT);
  const head = concat([MAGIC, Uint8Array.of(VERSION), salt, derive("tag", secret, writer, salt)]);
  await output(concat([head, checksum(head)]));
  const key = derive("key", secret, writer, salt);
  const stream = new StreamSealer(key, output);
  return {
    id: idOf(salt),
    sizeWith: (moreBytes) => HEADER_BYTES + sealedStreamSize(stream.plainBytes + moreBytes),
    write: (bytes) => stream.write(bytes),
    end: () => stream.end(),
    [Symbol.dispose]: () => void key.fill(0),
  };
}

/** Reads a bundle's header, and finds which of the secrets sealed it. `name` is the file's, for errors. */
export async function openBundle(
  secrets: readonly BundleSecret[],
  reader: NodeRole,
  input: ReadBytes,
  name: string,
): Promise<BundleReader> {
  const header = await input(HEADER_BYTES);
  checkHeader(header, name);
  const salt = header.subarray(SALT_AT, TAG_AT);
  const tag = header.subarray(TAG_AT, CHECKSUM_AT);
  const sharedBy = (writer: NodeRole): BundleSecret | undefined =>
    secrets.find((secret) => timingSafeEqual(tag, derive("tag", secret, writer, salt)));
  const writer = reader === "hub" ? "agent" : "hub";
  const secret = sharedBy(writer);
  if (!secret) throw notForThisNode(name, reader, sharedBy(reader));
  const key = derive("key", secret, writer, salt);
  const stream = new StreamOpener(key, input);
  return {
    id: idOf(salt),
    agent: secret.agent,
    atEnd: () => stream.atEnd(),
    read: (count) => stream.read(count),
    [Symbol.dispose]: () => void key.fill(0),
  };
}

function checkHeader(header: Uint8Array, name: string): void {
  if (!sameBytes(header.subarray(0, MAGIC.length), MAGIC)) {
    const advice = "Name a file that `stowline export` wrote, copied as it is: not as text, and not in an archive.";
    throw new StowlineError("invalid_request", `${name} is ${header.length ? "not a bundle" : "empty"}. ${advice}`);
  }
  if (!sameBytes(header.subarray(CHECKSUM_AT), checksum(header.subarray(0, CHECKSUM_AT)))) {
    throw new StowlineError("decryption", `${name} is damaged or cut short. Copy it again, or export a new one.`);
  }
  const version = header[MAGIC.length];
  if (version === VERSION) return;
  throw new StowlineError("invalid_request", `${name} is a bundle of version ${version}. Use a newer stowline here.`);
}

function notForThisNode(name: string, reader: NodeRole, own: BundleSecret | undefined): StowlineError {
  if (own) {
    const from = reader === "hub" ? "this hub" : "this agent";
    const to = reader === "hub" ? `agent ${own.agent}` : "the hub";
    return new StowlineError("forbidden", `${name} was written by ${from}. Import it on ${to}.`);
  }
  return new StowlineError(
    "forbidden",
    `${name} is not for this node: it is ${reader === "hub" ? "from no agent of this hub" : "for another agent"}, ` +
      "or one side has an older token. After `peer rotate-token`, run `stowline join` on the agent, and export again.",
  );
}

function derive(what: "key" | "tag", { agent, key }: BundleSecret, writer: NodeRole, salt: Uint8Array): Uint8Array {
  return deriveKey(key, `bundle ${VERSION} ${what} ${JSON.stringify([writer, agent])}`, salt);
}

function checksum(head: Uint8Array): Uint8Array {
  return Uint8Array.fromHex(sha256Hex(head)).subarray(0, HEADER_BYTES - CHECKSUM_AT);
}

function idOf(salt: Uint8Array): string {
  return salt.subarray(0, 12).toHex();
}
