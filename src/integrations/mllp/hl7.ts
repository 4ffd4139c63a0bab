// As much of HL7 v2 as acknowledgments need. A message's own bytes are never decoded and written again.
import { Buffer } from "node:buffer";
import { sniffEncoding } from "../../base/text/text.ts";
import { decodeField, MULTI_BYTE_CHARSETS, type MultiByteCharset, splitBetweenLetters } from "./charsets.ts";

/** The media type of HL7 v2 with delimiters. */
export const HL7_CONTENT_TYPE = "x-application/hl7-v2+er7";
/** How much of a message is read for its fields. */
export const HEAD_BYTES: number = 64 * 1024;

const HEADER = /^(?:\xef\xbb\xbf|\ufeff)?[\r\n\t ]*((MSH|FHS|BHS)([!-/:-@[-^`{-~])(?!\3)[^\w\s][^\r\n]*)/;
const ESCAPE_LETTERS = "FSRET";

/** How characters become bytes. "utf-8" stands for every character set in which ASCII takes one byte. */
export type Hl7Encoding = ReturnType<typeof sniffEncoding>;

/**
 * The beginning of a message or a batch, as fields. For every character set but UTF-16, a character of a field stands
 * for one byte, so that fields can be echoed exactly.
 */
export class Hl7 {
  readonly separator: string;
  readonly component: string;
  readonly subcomponent: string;
  readonly #name: string;
  readonly #header: string[];

  constructor(
    readonly encoding: Hl7Encoding,
    readonly charset: MultiByteCharset | undefined,
    headerLine: string,
    private readonly rest: string,
  ) {
    this.#name = headerLine.slice(0, 3);
    this.separator = headerLine[3]!;
    this.component = headerLine[4]!;
    // The first field of a header is the separator itself.
    this.#header = this.split(headerLine, this.separator).toSpliced(1, 0, this.separator);
    this.subcomponent = this.#header[2]?.[3] ?? "&";
  }

  /** By the standard's numbering, from the first segment of that name. Empty if it is absent. */
  field(segment: string, position: number): string {
    return (segment === this.#name ? this.#header : this.segments(segment)[0])?.[position] ?? "";
  }

  /** The fields of each segment of that name, after the header. */
  segments(name: string): string[][] {
    const lines = this.rest.split(/[\r\n]+/).filter((line) => line.startsWith(name + this.separator));
    return lines.map((line) => this.split(line, this.separator));
  }

  /** The start of the segments after the header. */
  body(maxLength: number): string {
    return this.rest.slice(0, maxLength).trim();
  }

  /** Cuts a field at a delimiter. */
  split(field: string, delimiter: string = this.component): string[] {
    return splitBetweenLetters(field, delimiter, this.charset);
  }

  /** A field as people read it. */
  readable(field: string): string {
    return this.encoding === "utf-8" ? decodeField(field, this.field("MSH", 18), this.charset) : field;
  }

  /** Plain ASCII text as a field, with each delimiter in it escaped. */
  escape(text: string): string {
    const delimiters = this.separator + this.#header[2]!.slice(0, 4);
    const escape = delimiters[3];
    return text.replace(/[^\w ]/g, (character) => {
      const letter = ESCAPE_LETTERS[delimiters.indexOf(character)];
      if (!letter) return character;
      return escape ? escape + letter + escape : " ";
    });
  }

  /** The bytes of fields and delimiters in this encoding. */
  encode(text: string): Uint8Array {
    if (this.encoding === "utf-8") return Buffer.from(text, "latin1");
    const bytes = Buffer.from(text, "utf16le");
    return this.encoding === "utf-16le" ? bytes : bytes.swap16();
  }
}

/** Reads a message's beginning. Undefined unless it starts with an MSH segment. */
export function parseHl7(bytes: Uint8Array): Hl7 | undefined {
  const found = findHeader(bytes);
  if (!found?.line.startsWith("MSH")) return undefined;
  const { encoding, line, rest } = found;
  const plain = new Hl7(encoding, undefined, line, rest);
  const isAscii = /^[ -~]*$/.test(line) && !plain.field("MSH", 18);
  if (encoding !== "utf-8" || isAscii) return plain;
  // Where MSH-18 stands depends on the character set that it names, so each is tried.
  const readings = MULTI_BYTE_CHARSETS
    .filter(({ label }) => label !== "iso-2022-jp" || line.includes("\x1b") || rest.includes("\x1b"))
    .map((charset) => new Hl7(encoding, charset, line, rest));
  return readings.find((reading) => reading.charset!.names.test(reading.field("MSH", 18))) ??
    [plain, ...readings].find(hasFieldsInPlace) ?? plain;
}

/** Reads an FHS or BHS segment. These name no character set, so that of a message in the batch is used. */
export function parseBatchHeader(bytes: Uint8Array, message: Hl7 | undefined): Hl7 | undefined {
  const found = findHeader(bytes);
  return found && new Hl7(found.encoding, message?.charset, found.line, "");
}

/** Text with one character for each byte, or for each two bytes of UTF-16. */
export function codeUnits(bytes: Uint8Array, encoding: Hl7Encoding): string {
  const view = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  if (encoding === "utf-8") return view.toString("latin1");
  const whole = view.subarray(0, view.length - view.length % 2);
  return (encoding === "utf-16le" ? whole : Buffer.from(whole).swap16()).toString("utf16le");
}

function findHeader(bytes: Uint8Array): { encoding: Hl7Encoding; line: string; rest: string } | undefined {
  const encoding = sniffEncoding(bytes);
  const text = codeUnits(bytes.subarray(0, HEAD_BYTES), encoding);
  const match = HEADER.exec(text);
  return match ? { encoding, line: match[1]!, rest: text.slice(match[0].length) } : undefined;
}

/** For a sender that leaves MSH-18 empty: a wrong reading moves the version out of MSH-12. */
function hasFieldsInPlace(message: Hl7): boolean {
  return /^2\.\d/.test(message.field("MSH", 12));
}
