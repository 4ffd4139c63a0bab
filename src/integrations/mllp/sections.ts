// A file or a frame may hold several messages, bare or as a batch: [FHS] {[BHS] {MSH …} [BTS]} [FTS].
import { Buffer } from "node:buffer";
import { sniffEncoding } from "../../base/text/text.ts";
import { codeUnits, HEAD_BYTES, type Hl7Encoding } from "./hl7.ts";

/** A message, a header or trailer of a batch, or the rest of the bytes from where they are none of these. */
export interface Hl7Section {
  readonly name: "MSH" | "FHS" | "BHS" | "BTS" | "FTS" | "stray";
  readonly start: number;
  end: number;
}

const LOOK_AHEAD = 16;
/** What each state of the scanner looks for. */
const NEXT = {
  // deno-lint-ignore no-control-regex
  gap: /[^\s\0\x1a\xef\xbb\xbf]/g,
  envelope: /[\r\n]/g,
  // With all its delimiters, since a line of free text may start with the same letters.
  message:
    /[\r\n](?=(?:\xef\xbb\xbf|\ufeff)?(?:(?:MSH|[FB]HS)([^\w\s])(?!\1)[^\w\s]{2,5}(?:\1|[\r\n])|([FB]TS)[^\w ]))/g,
};
const NAME = /^(?:(?:MSH|[FB]HS)(?=[^\w\s]{2})|[FB]TS(?![\w ]))/;

/** Finds the sections of a stream, however it is cut, and holds none of its bytes. */
export class SectionScanner {
  readonly #sections: Hl7Section[] = [];
  #state: keyof typeof NEXT | "done" = "gap";
  #encoding: Hl7Encoding | undefined;
  #oddByte: Uint8Array = new Uint8Array();
  #unscanned = "";
  /** Of `#unscanned` in the stream, in characters. */
  #offset = 0;
  #size = 0;
  #messages = 0;
  #isBatch = false;

  /** It stops at the first message beyond `maxMessages`. */
  constructor(private readonly maxMessages: number) {}

  push(chunk: Uint8Array): void {
    this.#size += chunk.length;
    for (let at = 0; at < chunk.length && this.#state !== "done"; at += HEAD_BYTES) {
      const part = chunk.subarray(at, at + HEAD_BYTES);
      const bytes = this.#oddByte.length > 0 ? Buffer.concat([this.#oddByte, part]) : part;
      const whole = bytes.length - bytes.length % 2;
      this.#oddByte = Uint8Array.from(bytes.subarray(whole));
      if (whole === 0) continue;
      this.#encoding ??= sniffEncoding(bytes);
      this.#scan(this.#unscanned + codeUnits(bytes.subarray(0, whole), this.#encoding), LOOK_AHEAD);
    }
  }

  /** The sections, once all is pushed. */
  finish(): Hl7Section[] {
    this.#scan(`${this.#unscanned}${codeUnits(this.#oddByte, this.#encoding ?? "utf-8")}\r`, 0);
    for (const section of this.#sections) section.end = Math.min(section.end, this.#size);
    return this.#sections;
  }

  #scan(text: string, lookAhead: number): void {
    const limit = Math.max(0, text.length - lookAhead);
    let at = 0;
    while (this.#state !== "done") {
      const next = NEXT[this.#state];
      next.lastIndex = at;
      const match = next.exec(text);
      if (!match || match.index >= limit) break;
      at = match.index + 1;
      if (this.#state === "gap") this.#open(text.slice(match.index, match.index + LOOK_AHEAD), match.index);
      else if (this.#isBatch || !match[2]) this.#close(at);
    }
    this.#unscanned = text.slice(limit);
    this.#offset += limit;
  }

  #open(beginning: string, at: number): void {
    const name = (NAME.exec(beginning)?.[0] ?? "stray") as Hl7Section["name"];
    // Headers and trailers are bounded too: a batch for each message needs two of them.
    const isBeyond = this.#sections.length > 3 * this.maxMessages + 2;
    const isStray = isBeyond || (name.endsWith("TS") && !this.#isBatch);
    this.#sections.push({ name: isStray ? "stray" : name, start: this.#byteOffset(at), end: Infinity });
    if (name === "MSH") this.#messages++;
    if (name.endsWith("HS")) this.#isBatch = true;
    if (isStray || name === "stray" || this.#messages > this.maxMessages) this.#state = "done";
    else this.#state = name === "MSH" ? "message" : "envelope";
  }

  #close(at: number): void {
    this.#sections.at(-1)!.end = this.#byteOffset(at);
    this.#state = "gap";
  }

  #byteOffset(at: number): number {
    return (this.#offset + at) * (this.#encoding?.startsWith("utf-16") ? 2 : 1);
  }
}

/** The messages among the sections. A lone message is all of the bytes, exactly as they came. */
export function messageSections(sections: readonly Hl7Section[]): Hl7Section[] {
  const messages = sections.filter(({ name }) => name === "MSH");
  return sections.length === 1 ? messages.map((only) => ({ ...only, start: 0 })) : messages;
}
