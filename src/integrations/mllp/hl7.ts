// As much of HL7 v2 as acknowledgments need. A message's own bytes are never decoded and written again.
import { Buffer } from "node:buffer";
import { sniffEncoding, textIfUtf8 } from "../../base/text/text.ts";

const HEAD_BYTES = 64 * 1024;
const HEADER = /^(?:\xef\xbb\xbf|\ufeff)?[\r\n\t ]*(MSH([^\w\s])(?!\2)[^\w\s][^]*)$/;

/** The beginning of a message, as fields. */
export interface Hl7 {
  /** For every character set but UTF-16, a character here stands for one byte, so fields can be echoed exactly. */
  readonly encoding: ReturnType<typeof sniffEncoding>;
  readonly separator: string;
  readonly component: string;
  /** By the standard's numbering, from the first segment of that name. Empty if it is absent. */
  field(segment: string, position: number): string;
}

/** Reads a message's beginning. Undefined unless it starts with an MSH segment. */
export function parseHl7(bytes: Uint8Array): Hl7 | undefined {
  const encoding = sniffEncoding(bytes);
  const head = bytes.subarray(0, HEAD_BYTES);
  const text = encoding === "utf-8" ? Buffer.from(head).toString("latin1") : new TextDecoder(encoding).decode(head);
  const [, message, separator] = HEADER.exec(text) ?? [];
  if (!message || !separator) return undefined;
  const segments = message.split(/[\r\n]+/);
  return {
    encoding,
    separator,
    component: message[4]!,
    // MSH-1 is the separator itself.
    field: (name, position) =>
      segments.find((segment) => segment.startsWith(name + separator))
        ?.split(separator)[name === "MSH" ? position - 1 : position] ?? "",
  };
}

/** The bytes of a text in a message's encoding. */
export function encodeLike({ encoding }: Hl7, text: string): Uint8Array {
  if (encoding === "utf-8") return Buffer.from(text, "latin1");
  return encoding === "utf-16le" ? Buffer.from(text, "utf16le") : Buffer.from(text, "utf16le").swap16();
}

/** A field as people read it. */
export function readable(message: Hl7, field: string): string {
  return message.encoding === "utf-8" ? textIfUtf8(encodeLike(message, field)) ?? field : field;
}
