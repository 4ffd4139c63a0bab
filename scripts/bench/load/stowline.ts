import { Buffer } from "node:buffer";
import { PassThrough, Readable } from "node:stream";
import { setTimeout as pause } from "node:timers/promises";
import { Pool } from "undici";
import type { Status } from "../../../src/health/status.ts";
import { type Driver, type Endpoint, fileChunks, keepBusy, type Load, payloadAt, pollUntil } from "./driver.ts";
import type { Reached } from "./driver.ts";

const SEND_PATH = "/v1/messages?type=bench";

class Api {
  readonly #pool: Pool;
  readonly #headers: string[];

  constructor({ port, token }: Endpoint) {
    this.#pool = new Pool(`http://127.0.0.1:${port}`, { headersTimeout: 0, bodyTimeout: 0 });
    this.#headers = ["authorization", `Bearer ${token}`];
  }

  /** Gives the answer's body, unless `onData` takes it as it comes. */
  call(path: string, body?: string | Buffer | Readable, onData?: (chunk: Buffer) => void): Promise<string> {
    return new Promise((resolve, reject) => {
      let [status, text] = [0, ""];
      this.#pool.dispatch({ path, method: body === undefined ? "GET" : "POST", headers: this.#headers, body }, {
        onConnect: () => {},
        onError: reject,
        onHeaders: (code) => (status = code, true),
        onData: (chunk) => (onData && status < 300 ? onData(chunk) : text += chunk.toString(), true),
        onComplete: () => status < 300 ? resolve(text) : reject(new Error(`${path} answered ${status}: ${text}`)),
      });
    });
  }

  async status(): Promise<Status> {
    return JSON.parse(await this.call("/v1/status")) as Status;
  }
}

export class StowlineDriver implements Driver {
  #edge!: Api;
  #hub!: Api;

  async connectEdge(edge: Endpoint): Promise<void> {
    await (this.#edge = new Api(edge)).status();
  }

  async connectHub(hub: Endpoint): Promise<void> {
    await (this.#hub = new Api(hub)).status();
  }

  async prepare(): Promise<void> {
    while (!(await this.#edge.status()).tunnel.connected) await pause(10);
  }

  send(load: Load): Promise<void> {
    const { count, bytes, outstanding, way, mixed } = load;
    if (way === "stream") return this.#stream(load);
    if (way === "single") {
      return keepBusy(count, outstanding, (index) => this.#edge.call(SEND_PATH, payloadAt(index, bytes).bytes));
    }
    // More than one, so that the node has the next batch while the generator reads the receipts of the last.
    const requests = outstanding >= 1000 ? 4 : 2;
    const size = Math.floor(outstanding / requests);
    return keepBusy(Math.ceil(count / size), requests, async (batch) => {
      const length = Math.min(size, count - batch * size);
      const answer = await this.#edge.call("/v1/messages/batch", linesOf(batch * size, length, bytes, mixed));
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

  consume(onMessage: () => void): Promise<void> {
    const loop = async (): Promise<never> => {
      for (;;) {
        const answer = await this.#hub.call("/v1/inbox/claim", '{"wait_ms":60000}');
        const receipts = (JSON.parse(answer) as { messages: { receipt: string }[] }).messages.map((m) => m.receipt);
        receipts.forEach(onMessage);
        await this.#hub.call("/v1/inbox/ack", JSON.stringify({ receipts }));
      }
    };
    // A failure ends the generator, and is reported from its stderr.
    void loop();
    return Promise.resolve();
  }

  async timeFile(bytes: number): Promise<number> {
    const total = await this.#held() + 1;
    const startMs = performance.now();
    await this.#edge.call(SEND_PATH, Readable.from(fileChunks(bytes), { objectMode: false }));
    // A count of one shows no progress to pace the questions by, and this takes seconds.
    while (await this.#held() < total) await pause((performance.now() - startMs) / 500);
    return performance.now() - startMs;
  }

  async #held(): Promise<number> {
    return (await this.#hub.status()).inbox.ready;
  }

  async #stream({ count, bytes, outstanding }: Load): Promise<void> {
    const body = new PassThrough();
    let [sent, acknowledged, rest] = [0, 0, ""];
    const topUp = (): void => {
      const length = Math.min(count, acknowledged + outstanding) - sent;
      if (length > 0) body.write(linesOf(sent, length, bytes));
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

function linesOf(first: number, length: number, bytes: number, mixed = false): string {
  let lines = "";
  for (let index = first; index < first + length; index++) {
    const [type, payload] = ["bench", payloadAt(index, bytes).text];
    lines += `${JSON.stringify(mixed && index % 2 ? { type, payload, channel: "other" } : { type, payload })}\n`;
  }
  return lines;
}
