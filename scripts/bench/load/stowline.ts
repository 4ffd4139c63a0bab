import { PassThrough, Readable } from "node:stream";
import { setTimeout as pause } from "node:timers/promises";
import { Api } from "./api.ts";
import {
  type Driver,
  type Endpoint,
  fileChunks,
  keepBusy,
  type Load,
  pollUntil,
  PULL_SIZE,
  sendEach,
} from "./driver.ts";
import type { Reached } from "./driver.ts";
import { linesOf } from "./json_lines.ts";

const SEND_PATH = "/v1/messages?type=bench";
const ANSWER = "x".repeat(256);

export class StowlineDriver implements Driver {
  #edge!: Api;
  #hub!: Api;

  async connectEdge(edge: Endpoint): Promise<void> {
    this.#edge = new Api(edge);
    await this.#edge.status();
  }

  async connectHub(hub: Endpoint): Promise<void> {
    this.#hub = new Api(hub);
    await this.#hub.status();
  }

  async prepare(): Promise<void> {
    while (!(await this.#edge.status()).tunnel.connected) await pause(10);
  }

  send(load: Load): Promise<void> {
    const { count, outstanding, way } = load;
    if (way === "stream") return this.#stream(load);
    if (way === "single") {
      return sendEach(
        load,
        (channel) => `${SEND_PATH}&channel=${channel}${load.to ? `&to=${load.to}` : ""}`,
        (path, payload) => this.#edge.call(path, payload),
      );
    }
    // More than one, so that the node has the next batch while the generator reads the receipts of the last.
    const requests = outstanding >= 1000 ? 4 : 2;
    const size = Math.floor(outstanding / requests);
    return keepBusy(Math.ceil(count / size), requests, async (batch) => {
      const length = Math.min(size, count - batch * size);
      const answer = await this.#edge.call("/v1/messages/batch", linesOf(load, batch * size, length));
      if ((JSON.parse(answer) as { messages: unknown[] }).messages.length !== length) throw new Error(answer);
    });
  }

  reach(total: number): Promise<Reached> {
    return pollUntil(total, () => this.#held());
  }

  async flush(): Promise<number> {
    for (;; await pause(10)) {
      const { pending, in_flight, retryable } = (await this.#edge.status()).outbox;
      if (pending + in_flight + retryable === 0) return this.#held();
    }
  }

  /** One request from the edge, which the hub's consumer answers. Resolves with the milliseconds until its reply. */
  async timeRequest(pauseMs: number): Promise<number> {
    const answering = this.#hub.call("/v1/inbox/claim", '{"wait_ms":30000,"channel":"ask"}').then((text) => {
      const [{ receipt }] = (JSON.parse(text) as { messages: [{ receipt: string }] }).messages;
      return this.#hub.call(`/v1/inbox/reply?receipt=${receipt}`, ANSWER);
    });
    await pause(pauseMs);
    const startMs = performance.now();
    const reply = await this.#edge.call("/v1/requests?type=bench&channel=ask", ANSWER);
    const tookMs = performance.now() - startMs;
    await answering;
    if (reply !== ANSWER) throw new Error("A request got the wrong reply.");
    return tookMs;
  }

  consume(onMessage: () => void): Promise<void> {
    const loop = async (): Promise<never> => {
      for (;;) {
        const receipts = await this.#claim({ wait_ms: 60_000 });
        receipts.forEach(onMessage);
        await this.#hub.call("/v1/inbox/ack", JSON.stringify({ receipts }));
      }
    };
    // A failure ends the generator, and is reported from its stderr.
    void loop();
    return Promise.resolve();
  }

  async pull(count: number): Promise<void> {
    for (let left = count; left > 0;) {
      const receipts = await this.#claim({ max: Math.min(left, PULL_SIZE), wait_ms: 1000 });
      if (receipts.length === 0) continue;
      const answer = await this.#hub.call("/v1/inbox/ack", JSON.stringify({ receipts }));
      left -= (JSON.parse(answer) as { settled: number }).settled;
    }
  }

  async timeFile(bytes: number): Promise<number> {
    const total = await this.#held() + 1;
    const startMs = performance.now();
    await this.#edge.call(SEND_PATH, Readable.from(fileChunks(bytes), { objectMode: false }));
    // A count of one shows no progress to pace the questions by, and this takes seconds.
    while (await this.#held() < total) await pause((performance.now() - startMs) / 500);
    return performance.now() - startMs;
  }

  /** Gives the receipts. */
  async #claim(fields: { max?: number; wait_ms: number }): Promise<string[]> {
    const answer = await this.#hub.call("/v1/inbox/claim", JSON.stringify(fields));
    return (JSON.parse(answer) as { messages: { receipt: string }[] }).messages.map(({ receipt }) => receipt);
  }

  async #held(): Promise<number> {
    return (await this.#hub.status()).inbox.ready;
  }

  async #stream(load: Load): Promise<void> {
    const { count, outstanding } = load;
    const body = new PassThrough();
    let sent = 0;
    let acknowledged = 0;
    let rest = "";
    const topUp = (): void => {
      const length = Math.min(count, acknowledged + outstanding) - sent;
      if (length > 0) body.write(linesOf(load, sent, length));
      sent += length;
      if (acknowledged === count) body.end();
    };
    topUp();
    await this.#edge.call("/v1/messages/stream", body, (chunk) => {
      const lines = (rest + chunk.toString()).split("\n");
      rest = lines.pop()!;
      for (const line of lines) if (!(JSON.parse(line) as { message_id?: string }).message_id) throw new Error(line);
      acknowledged += lines.length;
      if (lines.length > 0) topUp();
    });
    if (acknowledged !== count) throw new Error(`The stream ended after ${acknowledged} of ${count} receipts.`);
  }
}
