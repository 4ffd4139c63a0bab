// The character sets that MSH-18 names. All text here has one character for each byte.
import { Buffer } from "node:buffer";
import { textIfUtf8 } from "../../base/text/text.ts";

/** A character set in which a byte of a letter can equal a delimiter, such as 0x7C for `|`. */
export interface MultiByteCharset {
  /** For `TextDecoder`. */
  readonly label: string;
  /** Its names in HL7's table 0211, and those that devices use. */
  readonly names: RegExp;
  /** The bytes that are no delimiters, whatever they look like. */
  readonly letters: RegExp;
}

const TWO_BYTES = /[\x81-\xfe][\x40-\x7e\x80-\xfe]/g;

/** In the order in which they are tried. */
export const MULTI_BYTE_CHARSETS: readonly MultiByteCharset[] = [
  {
    label: "iso-2022-jp",
    names: /IR ?(14|87|159)\b|2022|JIS ?X/i,
    // deno-lint-ignore no-control-regex
    letters: /\x1b(\$\(?[@-D]|\(I)[^\x1b\r\n]*(\x1b\([BJ])?/g,
  },
  {
    label: "shift_jis",
    names: /IR ?(13|14|87)\b|JIS|932|31J/i,
    letters: /[\x81-\x9f\xe0-\xfc][\x40-\x7e\x80-\xfc]/g,
  },
  { label: "big5", names: /BIG[ _-]?5|950/i, letters: TWO_BYTES },
  { label: "gb18030", names: /\bGB|936/i, letters: TWO_BYTES },
  { label: "euc-kr", names: /KS[ _]?[XC]|EUC[ _-]?KR|949/i, letters: TWO_BYTES },
];

/** Like `split`, but never inside a letter. */
export function splitBetweenLetters(text: string, delimiter: string, charset: MultiByteCharset | undefined): string[] {
  if (!charset) return text.split(delimiter);
  const masked = text.replace(charset.letters, (letters) => "x".repeat(letters.length));
  let start = 0;
  return masked.split(delimiter).map(({ length }) => {
    const part = text.slice(start, start + length);
    start += length + 1;
    return part;
  });
}

/** The text as people read it. Devices often name a wrong character set, so UTF-8 and Latin-1 are tried too. */
export function decodeField(text: string, declared: string, charset: MultiByteCharset | undefined): string {
  if (/^[ -~]*$/.test(text)) return text;
  const bytes = Buffer.from(text, "latin1");
  if (charset?.names.test(declared)) return decodeAs(charset.label, bytes) ?? textIfUtf8(bytes) ?? text;
  const label = declared.trim().replace(/^(?:ISO[ _-]?)?8859[/_-]/i, "iso-8859-");
  return textIfUtf8(bytes) ?? decodeAs(label, bytes) ?? text;
}

function decodeAs(label: string, bytes: Uint8Array): string | undefined {
  try {
    const decoder = new TextDecoder(label, { fatal: true });
    return decoder.encoding.startsWith("utf-16") ? undefined : decoder.decode(bytes);
  } catch {
    return undefined;
  }
}
