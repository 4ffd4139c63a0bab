// Recognises the one request that a busy program repeats, in its plainest form. It refuses nothing: whatever it is not
// sure of is left to `node:http`, so the two never disagree about where a request ends.
import type { Buffer } from "node:buffer";
import { READ_AHEAD_BYTES } from "./body.ts";
import { isHost, type RequestHead } from "./head.ts";

const USUAL_HEAD_BYTES = 512;
const MAX_HEAD_BYTES = 8192;
const MAX_RECENT_HEADS = 64;
const END_OF_HEAD = "\r\n\r\n";
const HEAD = /^POST \/v1\/messages\?[!-"$-~]* HTTP\/1\.1(?:\r\n[\w-]+: [!-~](?:[ -~]*[!-~])?)+\r\n\r\n$/;
const CONTENT_LENGTH = /\r\ncontent-length: (\d{1,6})(?=\r\n)/i;
// The first `Content-Length` has been cut out when these are looked for.
const CHANGE_THE_EXCHANGE = ["content-length", "transfer-encoding", "expect", "upgrade", "proxy-connection"];

/** A request that has come whole. */
export interface WholeRequest extends RequestHead {
  /** Its body. */
  readonly arrived: Uint8Array;
}

/** A head, with its `Content-Length` cut out. */
interface Head {
  readonly url: string;
  readonly fields: ReadonlyMap<string, string>;
}

/** Reads single sends. It remembers recent heads, since a program's mostly differ in nothing but the body's length. */
export class PlainSends {
  readonly #recent = new Map<string, Head>();

  /** The request, if these bytes are one whole `POST /v1/messages?…` and nothing more. */
  read(bytes: Buffer): WholeRequest | undefined {
    const start = this.#startOf(bytes);
    if (!start || start.headBytes + Number(start.length) !== bytes.length) return undefined;
    const { head, headBytes, length } = start;
    const arrived = new Uint8Array(bytes.buffer, bytes.byteOffset + headBytes, bytes.length - headBytes);
    return { url: head.url, headers: new PlainHeaders(head.fields, length), arrived };
  }

  /** The size of the request that starts with these bytes, if it is plain, and no more than a connection reads ahead. */
  sizeOfBegun(bytes: Buffer): number | undefined {
    const start = this.#startOf(bytes);
    const size = start ? start.headBytes + Number(start.length) : 0;
    return size > bytes.length && size <= READ_AHEAD_BYTES ? size : undefined;
  }

  #startOf(bytes: Buffer): { head: Head; headBytes: number; length: string } | undefined {
    const text = headTextOf(bytes);
    const length = CONTENT_LENGTH.exec(text);
    const head = length && this.#headOf(text.slice(0, length.index) + text.slice(length.index + length[0].length));
    return head ? { head, headBytes: text.length, length: length[1]! } : undefined;
  }

  #headOf(text: string): Head | undefined {
    const known = this.#recent.get(text);
    if (known) return known;
    const head = parseHead(text);
    if (this.#recent.size >= MAX_RECENT_HEADS) this.#recent.clear();
    if (head) this.#recent.set(text, head);
    return head;
  }
}

class PlainHeaders {
  constructor(private readonly fields: Head["fields"], private readonly length: string) {}

  get(name: string): string | null {
    return name === "content-length" ? this.length : this.fields.get(name) ?? null;
  }

  [Symbol.iterator](): Iterator<[string, string]> {
    const entries: [string, string][] = [...this.fields, ["content-length", this.length]];
    return entries.values();
  }
}

/** The bytes up to and with the first empty line, as Latin-1. It is empty if there is no such line near the start. */
function headTextOf(bytes: Buffer): string {
  for (const maxBytes of [USUAL_HEAD_BYTES, MAX_HEAD_BYTES]) {
    const start = bytes.toString("latin1", 0, maxBytes);
    const end = start.indexOf(END_OF_HEAD);
    if (end >= 0) return start.slice(0, end + END_OF_HEAD.length);
  }
  return "";
}

function parseHead(text: string): Head | undefined {
  if (!HEAD.test(text)) return undefined;
  const [requestLine, ...lines] = text.trimEnd().split("\r\n");
  const fields = new Map<string, string>();
  for (const line of lines) {
    const colon = line.indexOf(":");
    fields.set(line.slice(0, colon).toLowerCase(), line.slice(colon + 2));
  }
  const host = fields.get("host");
  const isPlain = fields.size === lines.length && host !== undefined && isHost(host) &&
    (fields.get("connection") ?? "keep-alive").toLowerCase() === "keep-alive" &&
    !CHANGE_THE_EXCHANGE.some((name) => fields.has(name));
  return isPlain ? { url: requestLine!.split(" ")[1]!, fields } : undefined;
}
