// What the load generator needs of a system, and the loops that all systems share.
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { setTimeout as pause } from "node:timers/promises";

export const SYSTEMS = ["stowline", "mosquitto", "nats"] as const;
export type System = (typeof SYSTEMS)[number];
/** Stowline's ways in. The peers have one: a publish, answered by an acknowledgement. */
export type Way = "single" | "batch" | "stream";

export interface Endpoint {
  readonly port: number;
  readonly token?: string;
}

export interface Load {
  readonly count: number;
  readonly bytes: number;
  /** Sent, and not yet acknowledged by the edge. */
  readonly outstanding: number;
  readonly way: Way;
  /** For Stowline's batches: the lines alternate between two channels. */
  readonly mixed?: boolean;
}

/** The hub reached a count between these two moments. */
export interface Reached {
  readonly afterMs: number;
  readonly byMs: number;
}

export interface Driver {
  connectEdge(edge: Endpoint): Promise<void>;
  /** `held` is what the hub had when it last stopped. */
  connectHub(hub: Endpoint, held: number): Promise<void>;
  /** Once, with both ends connected: whatever makes the hub keep what the edge is given. */
  prepare(): Promise<void>;
  /** Resolves when the edge has acknowledged them all. */
  send(load: Load): Promise<void>;
  /** Waits until the hub holds this many. It has to be the first or the last message of a load. */
  reach(total: number): Promise<Reached>;
  /** Waits until the edge has forwarded all that it has, and gives the hub's own count. */
  flush(): Promise<number>;
  /** Starts a consumer at the hub, which acknowledges each message after the call. */
  consume(onMessage: () => void): Promise<void>;
  /** The milliseconds until the hub holds it. Absent if the system cannot take a large file. */
  timeFile?(bytes: number): Promise<number>;
}

const PAYLOADS = 64;
const MAX_POLL_PAUSE_MS = 50;
const pools = new Map<number, { text: string; bytes: Buffer }[]>();

/** Random text, so that JSON Lines and the binary protocols carry the very same bytes. */
export function payloadAt(index: number, bytes: number): { text: string; bytes: Buffer } {
  if (!pools.has(bytes)) {
    const texts = Array.from({ length: PAYLOADS }, () => randomBytes(bytes).toString("base64url").slice(0, bytes));
    pools.set(bytes, texts.map((text) => ({ text, bytes: Buffer.from(text) })));
  }
  return pools.get(bytes)![index % PAYLOADS]!;
}

export function* fileChunks(bytes: number): Generator<Buffer> {
  const block = randomBytes(128 * 1024);
  for (let left = bytes; left > 0; left -= block.length) yield block.subarray(0, left);
}

/** Runs `count` jobs, `width` at a time. */
export async function keepBusy(count: number, width: number, job: (index: number) => Promise<unknown>): Promise<void> {
  let next = 0;
  await Promise.all(Array.from({ length: Math.min(width, count) }, async () => {
    while (next < count) await job(next++);
  }));
}

/** Asks seldom while the end is far, and every millisecond when it is near: a few dozen questions, and a sharp answer. */
export async function pollUntil(total: number, count: () => Promise<number>): Promise<Reached> {
  let first: { held: number; atMs: number } | undefined;
  for (let afterMs = performance.now();;) {
    const askedMs = performance.now();
    const held = await count();
    const nowMs = performance.now();
    if (held >= total) return { afterMs, byMs: nowMs };
    afterMs = askedMs;
    first ??= { held, atMs: nowMs };
    const elapsedMs = nowMs - first.atMs;
    const leftMs = held > first.held ? (total - held) * elapsedMs / (held - first.held) : 0;
    await pause(Math.max(1, Math.min(MAX_POLL_PAUSE_MS, leftMs / 4, elapsedMs)));
  }
}
