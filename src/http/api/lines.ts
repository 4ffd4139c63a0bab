import { concat, NO_BYTES, utf8 } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { sniffEncoding, textIfUtf8 } from "../../base/text/text.ts";
import { formatSize } from "../../base/text/units.ts";

const LINE_FEED = 0x0a;

/** A line that is not blank, without the blanks around it. */
export interface Line {
  /** From 1, blank lines counted. */
  readonly number: number;
  readonly text: string;
}

/** Says which line an error is about. */
export function atLine(number: number, error: unknown): unknown {
  return error instanceof StowlineError
    ? new StowlineError(error.code, `Line ${number}: ${error.message}`, { cause: error })
    : error;
}

/** Splits a byte stream into the lines that are not blank, in UTF-8 or UTF-16, with or without a BOM or CRs. */
export class LineReader {
  readonly #decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
  /** The first byte, until a second has come to tell the encoding by. */
  #head: Uint8Array | undefined = NO_BYTES;
  #utf16: TextDecoder | undefined;
  #partial: Uint8Array[] = [];
  #partialBytes = 0;
  #count = 0;

  constructor(private readonly maxLineBytes: number) {}

  /** The size of the line that has begun and not ended. */
  get heldBytes(): number {
    return this.#partialBytes;
  }

  /** The lines that this chunk completes. Without a chunk, the stream has ended. */
  *read(chunk?: Uint8Array): Generator<Line> {
    const bytes = this.#toUtf8(chunk);
    // Decoding the whole lines at once is several times cheaper. If that will not do, they are taken one by one.
    let start = this.#partialBytes > 0 ? bytes.indexOf(LINE_FEED) + 1 : 0;
    if (start > 0) yield* this.#finishLine(bytes.subarray(0, start - 1));
    const whole = bytes.subarray(start, Math.max(start, bytes.lastIndexOf(LINE_FEED)));
    const text = whole.length > 0 && whole.length <= this.maxLineBytes ? textIfUtf8(whole) : undefined;
    if (text !== undefined) {
      yield* this.#split(text);
      start += whole.length + 1;
    }
    for (let end = bytes.indexOf(LINE_FEED, start); end >= 0; end = bytes.indexOf(LINE_FEED, start)) {
      if (end === start && this.#partialBytes === 0) this.#count++;
      else yield* this.#finishLine(bytes.subarray(start, end));
      start = end + 1;
    }
    if (!chunk) yield* this.#finishLine(bytes.subarray(start));
    // A copy, so that a few bytes do not keep a whole chunk in memory.
    else if (start < bytes.length) this.#hold(start === 0 ? bytes : bytes.slice(start));
  }

  #hold(bytes: Uint8Array): void {
    this.#partial.push(bytes);
    this.#partialBytes += bytes.length;
    if (this.#partialBytes <= this.maxLineBytes) return;
    const advice = "(limits.max_line_bytes). Send a large payload alone, to POST /v1/messages.";
    throw atLine(
      this.#count + 1,
      new StowlineError("too_large", `It is longer than ${formatSize(this.maxLineBytes)} ${advice}`),
    );
  }

  #finishLine(last: Uint8Array): Generator<Line> {
    this.#hold(last);
    const bytes = concat(this.#partial);
    this.#partial = [];
    this.#partialBytes = 0;
    return this.#split(this.#decode(() => this.#decoder.decode(bytes)));
  }

  /** The lines of a text that ended with a line feed, now taken off. A blank one takes no memory. */
  *#split(text: string): Generator<Line> {
    let lineFeed = -1;
    let carriageReturn = -1;
    for (let start = 0; start <= text.length;) {
      if (start < text.length && text.charCodeAt(start) === LINE_FEED) {
        this.#count++;
        start++;
        continue;
      }
      if (lineFeed < start) lineFeed = indexOrEnd(text, "\n", start);
      if (carriageReturn < start) carriageReturn = indexOrEnd(text, "\r", start);
      const end = Math.min(lineFeed, carriageReturn);
      // `trim` also takes a BOM, which files that were joined together have in their middle.
      const line = text.slice(start, end).trim();
      this.#count++;
      if (line !== "") yield { number: this.#count, text: line };
      start = (carriageReturn + 1 === lineFeed ? lineFeed : end) + 1;
    }
  }

  #toUtf8(chunk: Uint8Array | undefined): Uint8Array {
    let bytes = chunk ?? NO_BYTES;
    if (this.#head) {
      bytes = this.#head.length > 0 ? concat([this.#head, bytes]) : bytes;
      this.#head = chunk && bytes.length < 2 ? bytes : undefined;
      if (this.#head) return NO_BYTES;
      const encoding = sniffEncoding(bytes);
      if (encoding !== "utf-8") this.#utf16 = new TextDecoder(encoding, { fatal: true });
    }
    return this.#utf16 ? utf8(this.#decode(() => this.#utf16!.decode(bytes, { stream: chunk !== undefined }))) : bytes;
  }

  #decode(decode: () => string): string {
    try {
      return decode();
    } catch {
      const problem = this.#utf16 ? "From here on, it is not all UTF-16 text." : "It is not UTF-8 text.";
      throw atLine(
        this.#count + 1,
        new StowlineError("invalid_request", `${problem} Save it as UTF-8, or use payload_base64.`),
      );
    }
  }
}

function indexOrEnd(text: string, character: string, from: number): number {
  const index = text.indexOf(character, from);
  return index < 0 ? text.length : index;
}
