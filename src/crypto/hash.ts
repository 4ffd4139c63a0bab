import { createHmac, hash } from "node:crypto";
import { hkdf } from "@noble/hashes/hkdf.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { utf8 } from "../base/bytes/bytes.ts";
import { pooledUtf8 } from "../base/bytes/pool.ts";

// JavaScript hashes a token in less time than a call into the runtime takes.
const SHORT_TEXT_LENGTH = 128;

export function sha256Hex(data: string | Uint8Array): string {
  const isShort = typeof data === "string" && data.length <= SHORT_TEXT_LENGTH;
  return isShort ? sha256(pooledUtf8(data)).toHex() : hash("sha256", data, "hex");
}

/** A 32-byte key for one purpose, by HKDF-SHA-256. */
export function deriveKey(secret: Uint8Array, purpose: string, salt?: Uint8Array): Uint8Array {
  return hkdf(sha256, secret, salt, utf8(`stowline ${purpose}`), 32);
}

/** HMAC-SHA-256 over the parts, joined as they are: the caller keeps them unambiguous. */
export type KeyedHash = (...parts: readonly (string | Uint8Array)[]) => Uint8Array;

/** The hash under this key. It keeps the key, and the caller zeroes it. */
export function keyedHash(key: Uint8Array): KeyedHash {
  return (...parts) => parts.reduce((mac, part) => mac.update(part), createHmac("sha256", key)).digest();
}
