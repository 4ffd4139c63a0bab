// Recognises the one request that a busy program repeats, in its plainest form. It refuses nothing: whatever it is not
// sure of is left to `node:http`, so the two never disagree about where a request ends.
import type { Buffer } from "node:buffer";
import { isHost, type RequestHead } from "./head.ts";

const MAX_HEAD_BYTES = 8192;
const END_OF_HEAD = "\r\n\r\n";
const HEAD = /^POST \/v1\/messages\?[!-"$-~]* HTTP\/1\.1(?:\r\n[\w-]+: [!-~](?:[ -~]*[!-~])?)+\r\n\r\n$/;
const CHANGE_THE_EXCHANGE = ["transfer-encoding", "expect", "upgrade", "proxy-connection"];

/** A request that came in one piece. */
export interface WholeRequest extends RequestHead {
  /** Its body. */
  readonly arrived: Uint8Array;
}

interface Head extends RequestHead {
  readonly text: string;
  readonly bodyBytes: number;
}

/** Reads one connection's requests. */
export class PlainSends {
  /** The last request's head, since a program's requests mostly have the same head. */
  #latest: Head | undefined;

  /** Undefined unless these bytes are one whole `POST /v1/messages?…`, and nothing more. */
  read(bytes: Buffer): WholeRequest | undefined {
    const head = this.#headOf(bytes);
    this.#latest = head;
    const start = head?.text.length ?? 0;
    if (!head || head.bodyBytes !== bytes.length - start) return undefined;
    return {
      url: head.url,
      headers: head.headers,
      arrived: new Uint8Array(bytes.buffer, bytes.byteOffset + start, head.bodyBytes),
    };
  }

  #headOf(bytes: Buffer): Head | undefined {
    if (this.#latest && bytes.toString("latin1", 0, this.#latest.text.length) === this.#latest.text) {
      return this.#latest;
    }
    const end = bytes.indexOf(END_OF_HEAD, 0, "latin1");
    return end < 0 || end > MAX_HEAD_BYTES
      ? undefined
      : parseHead(bytes.toString("latin1", 0, end + END_OF_HEAD.length));
  }
}

function parseHead(text: string): Head | undefined {
  if (!HEAD.test(text)) return undefined;
  const [requestLine, ...lines] = text.trimEnd().split("\r\n");
  const fields = new Map<string, string>();
  for (const line of lines) {
    const colon = line.indexOf(":");
    fields.set(line.slice(0, colon).toLowerCase(), line.slice(colon + 2));
  }
  const length = fields.get("content-length") ?? "";
  const isPlain = fields.size === lines.length && fields.has("host") && isHost(fields.get("host")!) &&
    /^\d{1,6}$/.test(length) &&
    (fields.get("connection") ?? "keep-alive").toLowerCase() === "keep-alive" &&
    !CHANGE_THE_EXCHANGE.some((name) => fields.has(name));
  if (!isPlain) return undefined;
  const headers = { get: (name: string) => fields.get(name) ?? null, [Symbol.iterator]: () => fields.entries() };
  return { text, url: requestLine!.split(" ")[1]!, headers, bodyBytes: Number(length) };
}
