import { setTimeout as pause } from "node:timers/promises";
import { digestOf, expectOk, type Lane, Refusal } from "./lane.ts";
import type { Sighting } from "./reconcile.ts";

interface Claimed {
  readonly receipt: string;
  readonly message_id: string;
  readonly correlation_id: string;
  readonly payload_base64?: string;
  readonly payload_url?: string;
}

/** Claims and acks until `finish`, and writes down every handout. An ack that is cut off is not tried again. */
export async function consume(lane: Lane, finish: AbortSignal): Promise<void> {
  const post = async <T>(verb: string, fields: object): Promise<T> => {
    const init = { method: "POST", body: JSON.stringify(fields), signal: finish };
    return await (await expectOk(await lane.to.request(`/v1/inbox/${verb}`, init))).json() as T;
  };
  const payloadOf = async ({ payload_base64, payload_url }: Claimed): Promise<Uint8Array> =>
    payload_url === undefined
      ? Uint8Array.fromBase64(payload_base64!)
      : await (await expectOk(await lane.to.request(payload_url, { signal: finish }))).bytes();

  while (!finish.aborted) {
    const seen: Sighting[] = [];
    let acked = false;
    try {
      const claim = { channel: lane.channel, max: 200, wait_ms: 1000 };
      const { messages } = await post<{ messages: Claimed[] }>("claim", claim);
      if (messages.length === 0) continue;
      for (const message of messages) {
        seen.push({ key: message.correlation_id, id: message.message_id, digest: digestOf(await payloadOf(message)) });
      }
      acked = (await post<{ stale: number }>("ack", { receipts: messages.map(({ receipt }) => receipt) })).stale === 0;
    } catch (error) {
      if (error instanceof Refusal) throw error;
    } finally {
      for (const sighting of seen) {
        lane.handouts.push({ ...sighting, acked });
        lane.receivedIds.add(sighting.id);
      }
    }
    await pause(20);
  }
}
