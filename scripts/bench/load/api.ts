import type { Buffer } from "node:buffer";
import { Readable } from "node:stream";
import { setTimeout as pause } from "node:timers/promises";
import { Pool } from "undici";
import type { Status } from "../../../src/health/status.ts";
import type { Endpoint } from "./driver.ts";

/** Shorter than the node's `Retry-After`, which would time the pause and not the node. */
const RETRY_MS = 10;

type Body = string | Buffer | Readable;

/** A node's HTTP API, through the client that costs the least. */
export class Api {
  readonly #pool: Pool;
  readonly #headers: string[];

  constructor({ port, token }: Endpoint) {
    this.#pool = new Pool(`http://127.0.0.1:${port}`, { headersTimeout: 0, bodyTimeout: 0 });
    this.#headers = ["authorization", `Bearer ${token}`];
  }

  /** Gives the answer's body, unless `onData` takes it as it comes. After a 503 it sends again, but not a stream. */
  async call(path: string, body?: Body, onData?: (chunk: Buffer) => void): Promise<string> {
    for (;; await pause(RETRY_MS)) {
      const { status, text } = await this.#request(path, body, onData);
      if (status < 300) return text;
      if (status !== 503 || body instanceof Readable) throw new Error(`${path} answered ${status}: ${text}`);
    }
  }

  async status(): Promise<Status> {
    return JSON.parse(await this.call("/v1/status")) as Status;
  }

  #request(path: string, body?: Body, onData?: (chunk: Buffer) => void): Promise<{ status: number; text: string }> {
    return new Promise((resolve, reject) => {
      const answer = { status: 0, text: "" };
      this.#pool.dispatch({ path, method: body === undefined ? "GET" : "POST", headers: this.#headers, body }, {
        onConnect: () => {},
        onError: reject,
        onHeaders: (status) => {
          answer.status = status;
          return true;
        },
        onData: (chunk) => {
          if (onData && answer.status < 300) onData(chunk);
          else answer.text += chunk.toString();
          return true;
        },
        onComplete: () => resolve(answer),
      });
    });
  }
}
