import { createHash } from "node:crypto";
import { setTimeout as pause } from "node:timers/promises";
import { KIB, MIB, utf8 } from "../../src/base/bytes/bytes.ts";
import type { Random } from "../../src/base/time/clock.ts";
import { MAX_INLINE_BYTES } from "../../src/base/message/delivery.ts";
import { AGENT_ID } from "../harness/stowline_node.ts";
import { digestOf, expectOk, type Lane, Refusal } from "./lane.ts";
import { between, seeded } from "./schedule.ts";

const WAYS = { single: sendSingly, batch: sendBatch, stream: sendStream };
const MAX_UNDER_WAY = { single: 2000, batch: 2000, stream: 2000, mixed: 500, large: 2 };
const LINES_A_WRITE = 10;

interface Draft {
  readonly key: string;
  readonly payload: Uint8Array<ArrayBuffer>;
}

/** Takes the id of the first draft that has none yet. */
type OnReceipt = (id: string) => void;

/** Sends until `finish`, as a careful program would: what has no receipt is sent again under the same key. */
export async function produce(lane: Lane, seed: number, finish: AbortSignal, abandon: AbortSignal): Promise<void> {
  const random = seeded(seed, lane.name);
  while (!finish.aborted && !abandon.aborted) {
    if (lane.underWay >= MAX_UNDER_WAY[lane.channel]) {
      await pause(20);
      continue;
    }
    const { way, sizes } = nextRound(lane, random);
    const drafts = sizes.map((size, index): Draft => {
      const key = `${lane.name}/${lane.accepted.length + index}`;
      const bytes = createHash("shake128", { outputLength: size }).update(`${seed}/${key}`).digest();
      return { key, payload: new Uint8Array(bytes) };
    });
    const onReceipt: OnReceipt = (id) => {
      const draft = drafts.shift();
      if (!draft) throw new Refusal(`${lane.name} got more receipts than it sent messages.`);
      lane.accepted.push({ key: draft.key, id, digest: digestOf(draft.payload) });
      if (draft.payload.length > MAX_INLINE_BYTES) lane.largeMessages++;
    };
    for (let isFirstFailure = true; drafts.length > 0 && !abandon.aborted;) {
      await WAYS[way](lane, [...drafts], onReceipt, abandon).catch((error) => {
        if (error instanceof Refusal) throw error;
        if (isFirstFailure) lane.resends++;
        isFirstFailure = false;
        return pause(30);
      });
    }
    await pause(between(random, 0, lane.channel === "large" ? 600 : 60));
  }
}

function nextRound({ channel }: Lane, random: Random): { way: keyof typeof WAYS; sizes: number[] } {
  if (channel === "large" || (channel === "mixed" && random() < 0.05)) {
    return { way: "single", sizes: [between(random, MAX_INLINE_BYTES + 1, 3 * MIB)] };
  }
  const way = channel === "mixed" ? (["single", "batch", "stream"] as const)[between(random, 0, 2)]! : channel;
  const length = between(random, 1, way === "single" ? 5 : 50);
  return { way, sizes: Array.from({ length }, () => between(random, 1, random() < 0.01 ? 100 * KIB : 600)) };
}

function addressOf({ from, channel }: Lane, { key }: Draft): Record<string, string> {
  return { type: "chaos", channel, correlation_id: key, ...from.name === "hub" ? { to: AGENT_ID } : {} };
}

function linesOf(lane: Lane, drafts: readonly Draft[]): string {
  const fields = (draft: Draft): object => ({
    ...addressOf(lane, draft),
    idempotency_key: draft.key,
    payload_base64: draft.payload.toBase64(),
  });
  return drafts.map((draft) => `${JSON.stringify(fields(draft))}\n`).join("");
}

async function sendSingly(lane: Lane, drafts: Draft[], onReceipt: OnReceipt, signal: AbortSignal): Promise<void> {
  for (const draft of drafts) {
    const path = `/v1/messages?${new URLSearchParams(addressOf(lane, draft))}`;
    const init = { method: "POST", headers: { "idempotency-key": draft.key }, body: draft.payload, signal };
    const response = await expectOk(await lane.from.request(path, init));
    onReceipt((await response.json() as { message_id: string }).message_id);
  }
}

async function sendBatch(lane: Lane, drafts: Draft[], onReceipt: OnReceipt, signal: AbortSignal): Promise<void> {
  const init = { method: "POST", body: linesOf(lane, drafts), signal };
  const response = await expectOk(await lane.from.request("/v1/messages/batch", init));
  const { messages } = await response.json() as { messages: { message_id: string }[] };
  for (const { message_id } of messages) onReceipt(message_id);
}

async function sendStream(lane: Lane, drafts: Draft[], onReceipt: OnReceipt, signal: AbortSignal): Promise<void> {
  async function* writes(): AsyncGenerator<Uint8Array> {
    for (; drafts.length > 0; await pause(5)) yield utf8(linesOf(lane, drafts.splice(0, LINES_A_WRITE)));
  }
  const init = { method: "POST", body: ReadableStream.from(writes()), signal };
  const response = await expectOk(await lane.from.request("/v1/messages/stream", init));
  let rest = "";
  for await (const text of response.body!.pipeThrough(new TextDecoderStream())) {
    const lines = (rest + text).split("\n");
    rest = lines.pop()!;
    for (const line of lines) {
      const { message_id } = JSON.parse(line) as { message_id?: string };
      if (!message_id) throw new Refusal(`The stream of ${lane.name} ended with ${line}`);
      onReceipt(message_id);
    }
  }
}
