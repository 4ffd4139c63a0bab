import type { IncomingMessage, ServerResponse } from "node:http";
import { concat } from "../../base/bytes/bytes.ts";

/** The part of a `Request` that sending a message needs. Building a real one costs more than storing the message. */
export interface Incoming {
  readonly url: string;
  readonly headers: Pick<Headers, "get"> & Iterable<[string, string]>;
  readonly body: ReadableStream<Uint8Array> | null;
  /** The whole body, if it came with the head. */
  readonly arrived?: Uint8Array;
  bytes(): Promise<Uint8Array>;
}

export class LightRequest implements Incoming {
  readonly url: string;
  readonly headers: Incoming["headers"];

  constructor(private readonly message: IncomingMessage) {
    const fields = message.headers as Record<string, string | undefined>;
    this.url = message.url!;
    this.headers = {
      get: (name) => fields[name] ?? null,
      [Symbol.iterator]: () => Object.entries(fields as Record<string, string>).values(),
    };
  }

  get body(): ReadableStream<Uint8Array> {
    return bodyOf(this.message);
  }

  bytes(): Promise<Uint8Array> {
    return new Promise((resolve, reject) => {
      const chunks: Uint8Array[] = [];
      this.message.on("data", (chunk) => chunks.push(chunk)).on("end", () => resolve(concat(chunks.splice(0)))).on(
        "error",
        reject,
      );
    });
  }
}

/** Its signal aborts if the client goes before it has the whole answer. Throws if the URL or a header is invalid. */
export function toRequest(message: IncomingMessage, response: ServerResponse, scheme: string): Request {
  const { method, url = "", rawHeaders } = message;
  const headers = new Headers();
  for (let index = 0; index < rawHeaders.length; index += 2) headers.append(rawHeaders[index]!, rawHeaders[index + 1]!);
  const gone = new AbortController();
  response.once("close", () => response.writableFinished || gone.abort(null));
  // Only the host is taken from the header, so that it cannot bring a path of its own.
  const { origin } = new URL(`${scheme}://${headers.get("host") || "localhost"}`);
  const body = method === "GET" || method === "HEAD" ? null : bodyOf(message);
  return new Request(url.startsWith("/") ? origin + url : url, { method, headers, body, signal: gone.signal });
}

/** Reads from the socket only as fast as it is read from. Cancelling discards the rest, so its sender can finish. */
function bodyOf(message: IncomingMessage): ReadableStream<Uint8Array> {
  let wake = (): void => {};
  let cancelled = false;
  const onChange = (): void => wake();
  const source: UnderlyingDefaultSource<Uint8Array> = {
    async pull(controller): Promise<void> {
      if (message.listenerCount("readable") === 0) message.on("readable", onChange).on("close", onChange);
      while (!cancelled) {
        const chunk: Uint8Array | null = message.read();
        if (chunk) return controller.enqueue(new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.length));
        if (message.complete) return controller.close();
        if (message.destroyed) return controller.error(new Error("The connection was closed."));
        await new Promise<void>((resolve) => wake = resolve);
      }
    },
    cancel(): void {
      cancelled = true;
      message.off("readable", onChange).on("data", () => {}).resume();
      wake();
    },
  };
  return new ReadableStream(source, { highWaterMark: 0 });
}
