// What the load generator needs of a system, and the loops that all systems share.
import type { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { setTimeout as pause } from "node:timers/promises";
import { type Payloads, poolOf } from "./payloads.ts";

/** The systems as they are usually run. Of these, only Stowline syncs before it acknowledges. */
export const USUAL_SYSTEMS = ["stowline", "mosquitto", "nats"] as const;
/** `nats_sync` is NATS with `sync_interval: always`. */
export const SYSTEMS = [...USUAL_SYSTEMS, "nats_sync"] as const;
export type System = (typeof SYSTEMS)[number];
/** Stowline's ways in. The peers have one: a publish, answered by an acknowledgement. */
export type Way = "single" | "batch" | "stream";

export interface Endpoint {
  readonly port: number;
  readonly token?: string;
}

/** The messages of one timed or untimed stretch, and how they are sent. */
export interface Load extends Payloads {
  readonly count: number;
  /** Sent, and not yet acknowledged by the edge. */
  readonly outstanding: number;
  readonly way: Way;
  /** The messages take this many channels, topics or subjects in turn. Without it, they take the default one. */
  readonly channels?: number;
  /** In batches to Stowline: each message has a correlation id and metadata of its own. */
  readonly isNamed?: boolean;
  /** The agent that a hub sends them to. */
  readonly to?: string;
  /** The pause after each message that is sent singly. */
  readonly pauseMs?: number;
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
  /** Takes this many from the hub as one consumer, and acknowledges them. Absent if the system has no such call. */
  pull?(count: number): Promise<void>;
  /** The milliseconds until the hub holds it. Absent if the system cannot take a large file. */
  timeRequest?(pauseMs: number): Promise<number>;
  timeFile?(bytes: number): Promise<number>;
}

/** The most messages that a consumer asks for at once. */
export const PULL_SIZE = 1000;
const MAX_POLL_PAUSE_MS = 50;

/** The channel whose turn it is. */
export function channelName({ channels }: Load, turn: number): string {
  return channels === undefined ? "default" : `line-${turn % channels}`;
}

export function* fileChunks(bytes: number): Generator<Buffer> {
  const block = randomBytes(128 * 1024);
  for (let left = bytes; left > 0; left -= block.length) yield block.subarray(0, left);
}

/** Runs `count` jobs, on `width` senders that each wait for one job before the next. */
export async function keepBusy(
  count: number,
  width: number,
  job: (index: number, sender: number) => Promise<unknown>,
): Promise<void> {
  let next = 0;
  await Promise.all(Array.from({ length: Math.min(width, count) }, async (_, sender) => {
    while (next < count) await job(next++, sender);
  }));
}

/** Sends a load one message a call. Each sender keeps to one channel, whose address `addressOf` gives. */
export function sendEach(
  load: Load,
  addressOf: (channel: string) => string,
  send: (address: string, payload: Buffer, index: number) => Promise<unknown>,
): Promise<void> {
  const pool = poolOf(load);
  const addresses = Array.from({ length: load.outstanding }, (_, sender) => addressOf(channelName(load, sender)));
  return keepBusy(
    load.count,
    load.outstanding,
    (index, sender) => {
      const sent = send(addresses[sender]!, pool[index % pool.length]!, index);
      return load.pauseMs ? sent.then(() => pause(load.pauseMs)) : sent;
    },
  );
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
