import type { Buffer } from "node:buffer";
import { DerReader, type Element, MalformedError, Tag } from "./der.ts";

export interface Extensions {
  isCa: boolean;
  /** How many CAs may stand between this one and a leaf. */
  maxPathLength: number;
  maySignCertificates: boolean;
  mayServeTls: boolean;
  /** GeneralName values, here and in the two lists of name constraints. */
  altNames?: Element[];
  permittedNames: Element[];
  excludedNames: Element[];
  hasUnknownCritical: boolean;
}

const KEY_CERT_SIGN = 0x04;
const SERVER_AUTH = "2b06010505070301";
const ANY_PURPOSE = "551d2500";

/** The runtime's parser understands exactly these, and refuses any other that is critical. */
const READERS = new Map<string, (value: DerReader) => Partial<Extensions>>([
  ["551d0f", readKeyUsage],
  ["551d11", (value) => ({ altNames: value.list(Tag.sequence, (names) => names.any()) })],
  ["551d13", (value) => value.nested(Tag.sequence, readBasicConstraints)],
  ["551d1e", (value) => value.nested(Tag.sequence, readNameConstraints)],
  ["551d1f", skipRevocationPoints],
  ["551d25", readPurposes],
]);

/** Reads the optional last field of a certificate's signed part. */
export function readExtensions(signed: DerReader): Extensions {
  const extensions: Extensions = {
    isCa: false,
    maxPathLength: Infinity,
    maySignCertificates: true,
    mayServeTls: true,
    permittedNames: [],
    excludedNames: [],
    hasUnknownCritical: false,
  };
  if (signed.atEnd) return extensions;
  const entries = signed.nested(0xa3, (field) => field.list(Tag.sequence, readEntry));
  if (new Set(entries.map(({ id }) => id)).size < entries.length) throw new MalformedError("an extension is repeated");
  for (const { id, critical, value } of entries) {
    const read = READERS.get(id);
    if (read) Object.assign(extensions, DerReader.readAll(value, read));
    else if (critical) extensions.hasUnknownCritical = true;
  }
  return extensions;
}

function readEntry(entries: DerReader): { id: string; critical: boolean; value: Buffer } {
  return entries.nested(Tag.sequence, (entry) => ({
    id: entry.oid(),
    critical: entry.flag(),
    value: entry.expect(Tag.octetString).value,
  }));
}

function readKeyUsage(value: DerReader): Partial<Extensions> {
  const usages = value.expect(Tag.bitString).value[1] ?? 0;
  return { maySignCertificates: (usages & KEY_CERT_SIGN) !== 0 };
}

function readBasicConstraints(fields: DerReader): Partial<Extensions> {
  return { isCa: fields.flag(), maxPathLength: fields.atEnd ? Infinity : fields.smallInteger() };
}

function readNameConstraints(fields: DerReader): Partial<Extensions> {
  const subtrees = (tag: number): Element[] =>
    fields.nextIs(tag) ? fields.list(tag, (list) => list.nested(Tag.sequence, (subtree) => subtree.any())) : [];
  return { permittedNames: subtrees(0xa0), excludedNames: subtrees(0xa1) };
}

function skipRevocationPoints(value: DerReader): Partial<Extensions> {
  value.expect(Tag.sequence);
  return {};
}

function readPurposes(value: DerReader): Partial<Extensions> {
  const purposes = value.list(Tag.sequence, (list) => list.oid());
  return { mayServeTls: purposes.includes(SERVER_AUTH) || purposes.includes(ANY_PURPOSE) };
}
