import type { Buffer } from "node:buffer";
import { DerReader, type Element, MalformedError, Tag } from "./der.ts";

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
const ONE_BYTE_STRINGS: readonly number[] = [Tag.numericString, Tag.printableString, Tag.teletexString, Tag.ia5String];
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

/** Undefined for the one kind of value that is not text. Throws for any other that is not valid text. */
function decodeString({ tag, value }: Element): string | undefined {
  if (tag === Tag.bitString) return undefined;
  if (ONE_BYTE_STRINGS.includes(tag)) return value.toString("latin1");
  try {
    if (tag === Tag.utf8String) return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(value);
    if (tag === Tag.bmpString) return new TextDecoder("utf-16be", { fatal: true, ignoreBOM: true }).decode(value);
    if (tag === Tag.universalString) return decodeUtf32(value);
  } catch {
    throw new MalformedError("a name is not valid text");
  }
  throw new MalformedError("a name is of no known string type");
}

function decodeUtf32(value: Buffer): string {
  const points = Array.from({ length: Math.ceil(value.length / 4) }, (_, index) => value.readUInt32BE(4 * index));
  return String.fromCodePoint(...points);
}
