import type { Buffer } from "node:buffer";
import { DerReader, type Element, Tag } from "./der.ts";

/** A certificate's subject or issuer. */
export interface DistinguishedName {
  /** Each relative name in the form that is compared, in which string type, case and spacing make no difference. */
  parts: string[];
  /** Such as `O=Acme, CN=hub`; short and printable, because a stranger chose it and it goes into logs. */
  text: string;
  commonNames: string[];
  emailAddresses: string[];
}

interface Attribute {
  id: string;
  text: string;
  /** What `parts` holds of it. */
  comparable: string;
}

const MAX_TEXT_LENGTH = 200;
const COMMON_NAME = "550403";
const EMAIL_ADDRESS = "2a864886f70d010901";
const LABELS = new Map([[COMMON_NAME, "CN"], ["550406", "C"], ["55040a", "O"], ["55040b", "OU"]]);

/** Reads the name that comes next. */
export function readName(fields: DerReader): DistinguishedName {
  const sets = fields.list(Tag.sequence, (name) => name.list(Tag.set, readAttribute));
  const attributes = sets.flat();
  const textsOf = (wanted: string): string[] => attributes.filter(({ id }) => id === wanted).map(({ text }) => text);
  const labelled = attributes.filter(({ id }) => LABELS.has(id)).map(({ id, text }) => `${LABELS.get(id)}=${text}`);
  return {
    parts: sets.map((set) => JSON.stringify(set.map(({ comparable }) => comparable).sort())),
    text: shortPrintable(labelled.join(", ")) || "(unnamed)",
    commonNames: textsOf(COMMON_NAME),
    emailAddresses: textsOf(EMAIL_ADDRESS),
  };
}

/** Whether `name` is `base`, or lies below it in the directory. */
export function isWithin(name: DistinguishedName, base: DistinguishedName): boolean {
  return base.parts.every((part, index) => part === name.parts[index]);
}

/** Whether two names are equal as OpenSSL compares them. */
export function isSameName(a: DistinguishedName, b: DistinguishedName): boolean {
  return a.parts.length === b.parts.length && isWithin(a, b);
}

/** Lower case for ASCII alone, since `toLowerCase` would turn the Kelvin sign into a `k`. */
export function lowerAscii(text: string): string {
  return text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

/** A stranger's text, made fit for a log line. */
export function shortPrintable(text: string): string {
  return text.slice(0, MAX_TEXT_LENGTH).replace(/[\p{C}\p{Zl}\p{Zp}]/gu, "?");
}

function readAttribute(set: DerReader): Attribute {
  return set.nested(Tag.sequence, (attribute) => {
    const id = attribute.oid();
    const value = attribute.any();
    const text = decodeString(value);
    if (text === undefined) return { id, text: "?", comparable: `${id}#${value.encoded.toString("hex")}` };
    return { id, text, comparable: `${id}=${lowerAscii(text).replace(/[\t-\r ]+/g, " ").replace(/^ | $/g, "")}` };
  });
}

function decodeString({ tag, value }: Element): string | undefined {
  switch (tag) {
    case Tag.utf8String:
      return value.toString("utf8");
    case Tag.printableString:
    case Tag.teletexString:
    case Tag.ia5String:
      return value.toString("latin1");
    case Tag.bmpString:
      return new TextDecoder("utf-16be").decode(value);
    case Tag.universalString:
      return decodeUtf32(value);
    default:
      return undefined;
  }
}

function decodeUtf32(value: Buffer): string | undefined {
  const points = Array.from({ length: value.length >> 2 }, (_, index) => value.readUInt32BE(4 * index));
  return points.every((point) => point <= 0x10ffff) ? String.fromCodePoint(...points) : undefined;
}
