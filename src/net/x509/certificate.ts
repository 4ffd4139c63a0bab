import type { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { DerReader, MalformedError, Tag } from "./der.ts";
import { type DistinguishedName, isSameName, readName } from "./distinguished_name.ts";
import { type Extensions, readExtensions } from "./extensions.ts";

/** A parsed certificate. Times are in epoch milliseconds, and the fingerprint is SHA-256 in hex. */
export interface Certificate extends Extensions {
  fingerprint: string;
  version: number;
  /** In hex. */
  serialNumber: string;
  issuer: DistinguishedName;
  subject: DistinguishedName;
  /** Its issuer has its own name: it is a root, or a CA's new key. */
  isSelfIssued: boolean;
  validFrom: number;
  expiresAt: number;
  /** SubjectPublicKeyInfo. */
  publicKey: Buffer;
  signedBytes: Buffer;
  signatureAlgorithm: Buffer;
  signature: Buffer;
}

/** The certificate is older than v3. */
export class VersionError extends MalformedError {}

/** The certificate marks an extension as critical that the runtime's parser does not know. */
export class CriticalExtensionError extends MalformedError {}

/**
 * Parses a leaf, which is well-formed v3, or throws `MalformedError`. It must refuse all that rustls-webpki 0.103 refuses
 * in a certificate or its public key, because the runtime then skips the handshake's signature.
 */
export function parseCertificate(der: Buffer): Certificate {
  const certificate = parseIssuer(der);
  const { unknownCritical, criticalForCaOnly } = certificate;
  if (unknownCritical) throw new CriticalExtensionError(`it has an unknown critical extension (${unknownCritical})`);
  if (criticalForCaOnly) throw new CriticalExtensionError(`its extension ${criticalForCaOnly} is marked critical`);
  return certificate;
}

/** Parses a v3 certificate from above the leaf. Its key signs no handshake, so its extensions are left to `checkChain`. */
export function parseIssuer(der: Buffer): Certificate {
  const certificate = parseAnyVersion(der);
  if (certificate.version !== 3) throw new VersionError(`it is X.509 v${certificate.version}`);
  return certificate;
}

/** Parses a CA that the operator chose. Any version will do, since old private roots are often v1. */
export function parseTrustAnchor(der: Buffer): Certificate {
  const anchor = parseAnyVersion(der);
  const isOldRoot = anchor.version === 1 && anchor.isSelfIssued;
  return isOldRoot ? { ...anchor, isCa: true } : anchor;
}

function parseAnyVersion(der: Buffer): Certificate {
  const { signed, algorithm, signature } = DerReader.readAll(der, (whole) =>
    whole.nested(Tag.sequence, (parts) => ({
      signed: parts.expect(Tag.sequence),
      algorithm: parts.expect(Tag.sequence).value,
      signature: parts.wholeBytes(),
    })));
  return DerReader.readAll(signed.value, (fields) => {
    const version = fields.nextIs(0xa0) ? fields.nested(0xa0, (field) => field.smallInteger()) + 1 : 1;
    const serialNumber = fields.hex(Tag.integer);
    if (!fields.expect(Tag.sequence).value.equals(algorithm)) {
      throw new MalformedError("its two signature algorithms differ");
    }
    const issuer = readName(fields);
    const validity = fields.nested(
      Tag.sequence,
      (dates) => ({ validFrom: readTime(dates), expiresAt: readTime(dates) }),
    );
    const subject = readName(fields);
    return {
      fingerprint: createHash("sha256").update(der).digest("hex"),
      version,
      serialNumber,
      issuer,
      subject,
      isSelfIssued: isSameName(issuer, subject),
      ...validity,
      publicKey: readPublicKey(fields),
      ...readExtensions(fields),
      signedBytes: signed.encoded,
      signatureAlgorithm: algorithm,
      signature,
    };
  });
}

function readPublicKey(fields: DerReader): Buffer {
  const { value, encoded } = fields.expect(Tag.sequence);
  DerReader.readAll(value, (key) => {
    key.expect(Tag.sequence);
    key.wholeBytes();
  });
  return encoded;
}

function readTime(dates: DerReader): number {
  const short = dates.nextIs(Tag.utcTime);
  const text = dates.expect(short ? Tag.utcTime : Tag.generalizedTime).value.toString("latin1");
  const impliedCentury = text < "50" ? "20" : "19";
  const century = short ? impliedCentury : "";
  const iso = (century + text).replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)Z$/, "$1-$2-$3T$4:$5:$6.000Z");
  const time = new Date(iso);
  if (iso === century + text || time.toJSON() !== iso) throw new MalformedError("a date is invalid");
  return time.getTime();
}
