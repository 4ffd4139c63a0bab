import type { Buffer } from "node:buffer";
import { DerReader, dottedOid, Tag } from "./der.ts";

/** The kind of a certificate's key. */
export interface PublicKeyKind {
  /** Such as `P-256` or `2048-bit RSA`. */
  readonly name: string;
  /** Whether the runtime can sign a TLS handshake with it. */
  readonly worksInTls: boolean;
}

/** The kinds that work in TLS, to show in a message. */
export const TLS_KEY_KINDS = "RSA (2048 to 8192 bits), ECDSA (P-256, P-384, P-521) or Ed25519";
/** A shorter RSA key is too weak to trust. */
export const MIN_RSA_BITS = 2048;
const MAX_RSA_BITS = 8192;

const RSA = "2a864886f70d010101";
const ELLIPTIC_CURVE = "2a8648ce3d0201";
const BRAINPOOL_CURVES = "2b24030302080101";

/** Algorithms and curves, by object identifier. */
const KINDS = new Map<string, PublicKeyKind>([
  ["2a8648ce3d030107", { name: "P-256", worksInTls: true }],
  ["2b81040022", { name: "P-384", worksInTls: true }],
  ["2b81040023", { name: "P-521", worksInTls: true }],
  ["2b6570", { name: "Ed25519", worksInTls: true }],
  ["2b6571", { name: "Ed448", worksInTls: false }],
  ["2b81040021", { name: "P-224", worksInTls: false }],
  ["2b8104000a", { name: "secp256k1", worksInTls: false }],
  ["2a864886f70d01010a", { name: "RSA-PSS", worksInTls: false }],
  ["2a8648ce380401", { name: "DSA", worksInTls: false }],
]);

/** Reads a SubjectPublicKeyInfo. The runtime cannot be asked, since it refuses to load the very keys to be named. */
export function keyKindOf(publicKey: Buffer): PublicKeyKind {
  try {
    return DerReader.readAll(publicKey, (whole) => whole.nested(Tag.sequence, readKind));
  } catch {
    return { name: "malformed", worksInTls: false };
  }
}

function readKind(info: DerReader): PublicKeyKind {
  const [algorithm, parameters] = info.list(Tag.sequence, (parts) => parts.any());
  const key = info.wholeBytes();
  const id = algorithm?.value.toString("hex") ?? "";
  if (id === RSA) return rsaKind(key);
  if (id !== ELLIPTIC_CURVE) return namedKind(id);
  if (parameters?.tag === Tag.oid) return namedKind(parameters.value.toString("hex"));
  return { name: "ECDSA with explicit curve parameters", worksInTls: false };
}

function namedKind(id: string): PublicKeyKind {
  return KINDS.get(id) ?? { name: id.startsWith(BRAINPOOL_CURVES) ? "Brainpool" : dottedOid(id), worksInTls: false };
}

function rsaKind(key: Buffer): PublicKeyKind {
  const [modulus] = DerReader.readAll(key, (whole) => whole.list(Tag.sequence, (parts) => parts.expect(Tag.integer)));
  const bits = BigInt(`0x${modulus?.value.toString("hex")}`).toString(2).length;
  return { name: `${bits}-bit RSA`, worksInTls: bits >= MIN_RSA_BITS && bits <= MAX_RSA_BITS };
}
