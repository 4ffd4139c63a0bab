import assert from "node:assert/strict";
import { until } from "./wait.ts";

type Body = string | Uint8Array | ReadableStream<Uint8Array>;

/** The HTTP API through plain `fetch`, sharing no code with the product. */
export class ApiClient {
  constructor(readonly url: string, readonly token: string) {}

  fetch(path: string, init: RequestInit = {}) {
    return fetch(this.url + path, { ...init, headers: { authorization: `Bearer ${this.token}`, ...init.headers } });
  }

  /** The status, the headers, and the body as JSON if it is JSON. */
  async call(method: string, path: string, body?: Body, headers: Record<string, string> = {}) {
    const response = await this.fetch(path, { method, body: body as BodyInit, headers });
    const bytes = await response.bytes();
    const isJson = /json$/.test(response.headers.get("content-type") ?? "");
    const json = isJson ? JSON.parse(new TextDecoder().decode(bytes)) : undefined;
    return { status: response.status, headers: response.headers, bytes, json };
  }

  async expect(status: number, method: string, path: string, body?: Body, headers?: Record<string, string>) {
    const answer = await this.call(method, path, body, headers);
    assert.equal(answer.status, status, `${method} ${path}: ${JSON.stringify(answer.json)}`);
    return answer.json;
  }

  send(payload: Body, query: Record<string, string> = {}, headers?: Record<string, string>) {
    return this.expect(
      202,
      "POST",
      `/v1/messages?${new URLSearchParams({ type: "test", ...query })}`,
      payload,
      headers,
    );
  }

  async sendBatch(lines: object[]) {
    const body = lines.map((line) => JSON.stringify({ type: "test", ...line })).join("\n");
    return (await this.expect(202, "POST", "/v1/messages/batch", body)).messages;
  }

  status() {
    return this.expect(200, "GET", "/v1/status");
  }

  message(id: string) {
    return this.expect(200, "GET", `/v1/messages/${id}`);
  }

  /** Each message also gets `payload` (bytes) and `text`. */
  async claim(request: object = {}) {
    const { messages } = await this.expect(200, "POST", "/v1/inbox/claim", JSON.stringify(request));
    for (const message of messages) {
      message.payload = message.payload_url
        ? (await this.call("GET", message.payload_url)).bytes
        : Uint8Array.fromBase64(message.payload_base64);
      if (!message.payload_url) message.text = new TextDecoder().decode(message.payload);
    }
    return messages;
  }

  settle(verb: "ack" | "nack" | "extend", messages: { receipt: string }[], more: object = {}) {
    const body = JSON.stringify({ receipts: messages.map(({ receipt }) => receipt), ...more });
    return this.expect(200, "POST", `/v1/inbox/${verb}`, body);
  }

  /** Claims and acks until it has `count` messages. It returns more if more came, so that a repeat shows. */
  async receive(count: number, request: object = {}, timeoutMs?: number) {
    const received = [];
    await until(`${count} messages have arrived`, async () => {
      for (
        let messages;
        received.length < count && (messages = await this.claim({ max: 1000, wait_ms: 200, ...request })).length;
      ) {
        received.push(...messages);
        await this.settle("ack", messages);
      }
      return received.length >= count;
    }, timeoutMs);
    return received;
  }

  untilConnected(connected = true) {
    return until(
      `the tunnel is ${connected ? "up" : "down"}`,
      async () => (await this.status()).tunnel.connected === connected,
    );
  }

  untilDrained(timeoutMs?: number) {
    return until("the outbox is drained", async () => {
      const { pending, in_flight, retryable } = (await this.status()).outbox;
      return pending + in_flight + retryable === 0;
    }, timeoutMs);
  }
}
