import type { Buffer } from "node:buffer";
import { DerReader, dottedOid, type Element, MalformedError, Tag } from "./der.ts";
import { readName } from "./distinguished_name.ts";

/** The end of a TLS connection that a certificate stands for. */
export type TlsRole = "server" | "client";

/** What a certificate's extensions say. An absent extension restricts nothing. */
export interface Extensions {
  isCa: boolean;
  /** How many CAs may stand between this one and a leaf. */
  maxPathLength: number;
  maySignCertificates: boolean;
  /** The key usage digitalSignature, which every handshake of the runtime needs. */
  maySignHandshakes: boolean;
  /** By the extended key usage. */
  roles: readonly TlsRole[];
  /** By Netscape's certificate type, which old OpenSSL templates still write. It binds only a leaf. */
  netscapeRoles: readonly TlsRole[];
  /** GeneralName values, here and in the two lists of name constraints. */
  altNames?: Element[];
  permittedNames: Element[];
  excludedNames: Element[];
  /** In hex, as are the identifiers below. */
  keyId?: string;
  /** Which certificate of its issuer it was issued under, as far as it says. */
  authority?: { keyId?: string; serialNumber?: string };
  policies: string[];
  policyMappings: { issuerPolicy: string; subjectPolicy: string }[];
  /** How many further certificates may follow before each of these three rules begins to hold. */
  requirePolicyAfter: number;
  forbidMappingAfter: number;
  forbidAnyPolicyAfter: number;
  /** The name of a critical extension that the runtime's parser refuses. Only a CA's certificate may have one. */
  criticalForCaOnly?: string;
  /** The identifier of a critical extension that is not understood here. */
  unknownCritical?: string;
}

/** The tags of the kinds of GeneralName that are read here. */
export const NameTag = {
  other: 0xa0,
  email: 0x81,
  dns: 0x82,
  directory: 0xa4,
  uri: 0x86,
  ip: 0x87,
  registeredId: 0x88,
} as const;
/** The policy that stands for every policy. */
export const ANY_POLICY = "551d2000";

type Reader = (value: DerReader) => Partial<Extensions>;

const ROLES: readonly TlsRole[] = ["server", "client"];
const GENERAL_NAME_TAGS: readonly number[] = Object.values(NameTag);
const DIGITAL_SIGNATURE = 0x80;
const KEY_CERT_SIGN = 0x04;
// As in OpenSSL, anyExtendedKeyUsage stands for neither.
const PURPOSE_IDS = { server: "2b06010505070301", client: "2b06010505070302" };
const NETSCAPE_BITS = { server: 0x40, client: 0x80 };

/** The runtime's parser understands exactly these, and refuses any other that is critical. */
const RUNTIME_READERS = new Map<string, Reader>([
  ["551d0f", readKeyUsage],
  ["551d11", (value) => ({ altNames: value.list(Tag.sequence, readGeneralName) })],
  ["551d13", (value) => value.nested(Tag.sequence, readBasicConstraints)],
  ["551d1e", (value) => value.nested(Tag.sequence, readNameConstraints)],
  ["551d1f", skipRevocationPoints],
  ["551d25", readPurposes],
]);

const FURTHER_READERS = new Map<string, { name: string; read: Reader }>([
  ["551d20", { name: "certificatePolicies", read: readPolicies }],
  ["551d21", { name: "policyMappings", read: readPolicyMappings }],
  ["551d24", { name: "policyConstraints", read: (value) => value.nested(Tag.sequence, readPolicyConstraints) }],
  ["551d36", { name: "inhibitAnyPolicy", read: (value) => ({ forbidAnyPolicyAfter: value.count() }) }],
  ["6086480186f8420101", { name: "nsCertType", read: readNetscapeType }],
]);

/** These only help to find an issuer, and must not be critical. */
const HINT_READERS = new Map<string, Reader>([
  ["551d0e", (value) => ({ keyId: value.hex(Tag.octetString) })],
  ["551d23", (value) => value.nested(Tag.sequence, readAuthority)],
]);

/** Reads the optional last field of a certificate's signed part. */
export function readExtensions(signed: DerReader): Extensions {
  const extensions: Extensions = {
    isCa: false,
    maxPathLength: Infinity,
    maySignCertificates: true,
    maySignHandshakes: true,
    roles: ROLES,
    netscapeRoles: ROLES,
    permittedNames: [],
    excludedNames: [],
    policies: [],
    policyMappings: [],
    requirePolicyAfter: Infinity,
    forbidMappingAfter: Infinity,
    forbidAnyPolicyAfter: Infinity,
  };
  if (signed.atEnd) return extensions;
  const entries = signed.nested(0xa3, (field) => field.list(Tag.sequence, readEntry));
  if (new Set(entries.map(({ id }) => id)).size < entries.length) throw new MalformedError("an extension is repeated");
  for (const { id, critical, value } of entries) {
    const further = FURTHER_READERS.get(id);
    const read = further?.read ?? RUNTIME_READERS.get(id) ?? (critical ? undefined : HINT_READERS.get(id));
    if (read) Object.assign(extensions, DerReader.readAll(value, read));
    if (critical && further) extensions.criticalForCaOnly = further.name;
    if (critical && !read) extensions.unknownCritical = dottedOid(id);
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
  const usages = value.firstBits();
  return { maySignCertificates: (usages & KEY_CERT_SIGN) !== 0, maySignHandshakes: (usages & DIGITAL_SIGNATURE) !== 0 };
}

function readNetscapeType(value: DerReader): Partial<Extensions> {
  const types = value.firstBits();
  return { netscapeRoles: ROLES.filter((role) => (types & NETSCAPE_BITS[role]) !== 0) };
}

function readBasicConstraints(fields: DerReader): Partial<Extensions> {
  return { isCa: fields.flag(), maxPathLength: fields.atEnd ? Infinity : fields.smallInteger() };
}

function readNameConstraints(fields: DerReader): Partial<Extensions> {
  const subtrees = (tag: number): Element[] =>
    fields.nextIs(tag) ? fields.list(tag, (list) => list.nested(Tag.sequence, readGeneralName)) : [];
  return { permittedNames: subtrees(0xa0), excludedNames: subtrees(0xa1) };
}

function skipRevocationPoints(value: DerReader): Partial<Extensions> {
  value.expect(Tag.sequence);
  return {};
}

function readPurposes(value: DerReader): Partial<Extensions> {
  const purposes = value.list(Tag.sequence, (list) => list.oid());
  return { roles: ROLES.filter((role) => purposes.includes(PURPOSE_IDS[role])) };
}

function readAuthority(fields: DerReader): Partial<Extensions> {
  const keyId = fields.nextIs(0x80) ? fields.hex(0x80) : undefined;
  if (fields.nextIs(0xa1)) fields.list(0xa1, readGeneralName);
  const serialNumber = fields.nextIs(0x82) ? fields.hex(0x82) : undefined;
  return { authority: { keyId, serialNumber } };
}

/** Checks what OpenSSL checks of a GeneralName before it uses a certificate at all. */
function readGeneralName(names: DerReader): Element {
  const name = names.any();
  if (!GENERAL_NAME_TAGS.includes(name.tag)) throw new MalformedError("a name is of no known kind");
  if (name.tag === NameTag.directory) DerReader.readAll(name.value, readName);
  if (name.tag === NameTag.registeredId) DerReader.readAll(name.encoded, (id) => id.oid(name.tag));
  if (name.tag === NameTag.other) {
    DerReader.readAll(name.value, (parts) => [
      parts.oid(),
      parts.nested(0xa0, (value) => value.any()),
    ]);
  }
  return name;
}

function readPolicies(value: DerReader): Partial<Extensions> {
  const readPolicy = (fields: DerReader): string => {
    const id = fields.oid();
    // Its qualifiers are notices for people.
    if (!fields.atEnd) fields.expect(Tag.sequence);
    return id;
  };
  const policies = value.list(Tag.sequence, (list) => list.nested(Tag.sequence, readPolicy));
  if (new Set(policies).size < policies.length) throw new MalformedError("a policy is repeated");
  return { policies };
}

function readPolicyMappings(value: DerReader): Partial<Extensions> {
  const policyMappings = value.list(
    Tag.sequence,
    (list) => list.nested(Tag.sequence, (pair) => ({ issuerPolicy: pair.oid(), subjectPolicy: pair.oid() })),
  );
  if (policyMappings.some((pair) => Object.values(pair).includes(ANY_POLICY))) {
    throw new MalformedError("it maps anyPolicy");
  }
  return { policyMappings };
}

function readPolicyConstraints(fields: DerReader): Partial<Extensions> {
  const optionalCount = (tag: number): number => fields.nextIs(tag) ? fields.count(tag) : Infinity;
  return { requirePolicyAfter: optionalCount(0x80), forbidMappingAfter: optionalCount(0x81) };
}
