// HTTP/1.1 by hand, for what `fetch` will not do: stall, or write a whole body before it reads.
import { writeAllAsync } from "../../src/base/files/io.ts";
import type { ApiClient } from "./api_client.ts";
import { until } from "./wait.ts";

export class RawRequest {
  #answer = "";

  private constructor(private readonly socket: Deno.TcpConn) {}

  /** Sends the head of a POST. Without a length, the body is chunked. */
  static async post(api: ApiClient, path: string, length?: number) {
    const request = new RawRequest(await Deno.connect({ hostname: "127.0.0.1", port: Number(new URL(api.url).port) }));
    const framing = length === undefined ? "transfer-encoding: chunked" : `content-length: ${length}`;
    await request.write(`POST ${path} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer ${api.token}\r\n${framing}\r\n\r\n`);
    return request;
  }

  write(data: string | Uint8Array) {
    return writeAllAsync(this.socket as never, typeof data === "string" ? new TextEncoder().encode(data) : data);
  }

  /** An empty one ends the body. */
  async chunk(data: string | Uint8Array) {
    for (const part of [`${data.length.toString(16)}\r\n`, data, "\r\n"]) await this.write(part);
  }

  /** All that has been answered, once it matches. */
  async read(wanted: RegExp) {
    const reading = (async () => {
      for (const buffer = new Uint8Array(65_536); !wanted.test(this.#answer);) {
        const count = await this.socket.read(buffer);
        if (count === null) return;
        this.#answer += new TextDecoder().decode(buffer.subarray(0, count));
      }
    })().catch(() => {});
    await until(`the answer matches ${wanted}`, () => wanted.test(this.#answer)).catch((error) => {
      throw new Error(`${error.message} It is: ${this.#answer}`);
    });
    await reading;
    return this.#answer;
  }

  [Symbol.dispose]() {
    this.socket.close();
  }
}
