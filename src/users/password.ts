// Passwords as argon2id hashes, in the PHC string format.
import { timingSafeEqual } from "node:crypto";
import { argon2idAsync } from "@noble/hashes/argon2.js";
import { fromBase64, randomBytes } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";

/** The work that a hash takes: memory in KiB, passes and parallelism. */
export type Cost = Readonly<Record<"m" | "t" | "p", number>>;

/** The parts of a stored hash. */
export interface PasswordHash {
  readonly cost: Cost;
  readonly salt: Uint8Array;
  readonly digest: Uint8Array;
}

export const MIN_PASSWORD_LENGTH = 8;
const MAX_PASSWORD_LENGTH = 1024;
const COST: Cost = { m: 19_456, t: 2, p: 1 };
// An edited row must not be able to take all of a small machine's memory.
const MAX_MEMORY_KIB = 262_144;
const SALT_BYTES = 16;
const DIGEST_BYTES = 32;
// The library hands the event loop back, by a timer, after each slice of this length.
const SLICE_MS = 4;
const PHC = /^\$argon2id\$v=19\$m=(\d{1,6}),t=([1-9]\d?),p=([1-9]\d?)\$([A-Za-z0-9+/]{11,})\$([A-Za-z0-9+/]{22,})$/;

/** Returns a new password if it is acceptable, and else throws with the rule. */
export function checkPassword(password: string): string {
  const { length } = [...normalize(password)];
  if (length >= MIN_PASSWORD_LENGTH && length <= MAX_PASSWORD_LENGTH && !/\p{Cc}/u.test(normalize(password))) {
    return password;
  }
  throw new StowlineError(
    "invalid_request",
    `A password is one line of ${MIN_PASSWORD_LENGTH} to ${MAX_PASSWORD_LENGTH} characters. A few words make a good one.`,
  );
}

/** The text to store for a password, with a new salt. */
export async function hashPassword(password: string, cost = COST): Promise<string> {
  const salt = randomBytes(SALT_BYTES);
  return formatHash({ cost, salt, digest: await derive(password, salt, cost, DIGEST_BYTES) });
}

/**
 * Whether the password matches the stored hash. Without a usable hash it does the same work, so that the time taken
 * does not tell whether there is one.
 */
export async function verifyPassword(password: string, stored: string | undefined): Promise<boolean> {
  const decoy = { cost: COST, salt: randomBytes(SALT_BYTES), digest: randomBytes(DIGEST_BYTES) };
  const { cost, salt, digest } = parseHash(stored ?? "") ?? decoy;
  return timingSafeEqual(await derive(password, salt, cost, digest.length), digest);
}

/** Whether the hash was made at another cost than today's. */
export function needsRehash(stored: string): boolean {
  const cost = parseHash(stored)?.cost;
  return cost?.m !== COST.m || cost.t !== COST.t || cost.p !== COST.p;
}

/** The hash as a PHC string. */
export function formatHash({ cost: { m, t, p }, salt, digest }: PasswordHash): string {
  const encode = (bytes: Uint8Array): string => bytes.toBase64({ omitPadding: true });
  return `$argon2id$v=19$m=${m},t=${t},p=${p}$${encode(salt)}$${encode(digest)}`;
}

/** Reads a PHC string. Undefined if it is malformed, or asks for too much memory. */
export function parseHash(text: string): PasswordHash | undefined {
  const match = PHC.exec(text);
  if (!match) return undefined;
  const cost = { m: Number(match[1]), t: Number(match[2]), p: Number(match[3]) };
  const salt = fromBase64(match[4]!);
  const digest = fromBase64(match[5]!);
  return salt && digest && cost.m >= 8 * cost.p && cost.m <= MAX_MEMORY_KIB ? { cost, salt, digest } : undefined;
}

function derive(password: string, salt: Uint8Array, cost: Cost, dkLen: number): Promise<Uint8Array> {
  return argon2idAsync(normalize(password), salt, { ...cost, dkLen, asyncTick: SLICE_MS });
}

// A terminal and a phone may spell one accented letter differently, and a paste may bring a blank along.
function normalize(password: string): string {
  return password.normalize("NFKC").trim();
}
