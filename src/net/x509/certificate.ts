import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { DerReader, MalformedError, Tag } from "./der.ts";
import { type DistinguishedName, readName } from "./names.ts";
import { type Extensions, readExtensions } from "./extensions.ts";

export interface Certificate extends Extensions {
  fingerprint: string;
  version: number;
  issuer: DistinguishedName;
  subject: DistinguishedName;
  validFrom: number;
  expiresAt: number;
  /** SubjectPublicKeyInfo. */
  publicKey: Buffer;
  signedBytes: Buffer;
  signatureAlgorithm: Buffer;
  signature: Buffer;
}

/**
 * Parses a well-formed v3 certificate or throws `MalformedError`. It must refuse all that rustls-webpki 0.103 refuses
 * in a certificate or its public key, because the runtime then skips the handshake's signature.
 */
export function parseCertificate(der: Buffer): Certificate {
  const certificate = parseAnyVersion(der);
  if (certificate.version !== 3) throw new MalformedError(`it is X.509 v${certificate.version}`);
  if (certificate.hasUnknownCritical) throw new MalformedError("it has an unknown critical extension");
  return certificate;
}

/** For a CA that the operator chose. It takes no part in the handshake, and old private roots are often v1. */
export function parseTrustAnchor(der: Buffer): Certificate {
  const anchor = parseAnyVersion(der);
  const isOldRoot = anchor.version === 1 && anchor.subject.encoded.equals(anchor.issuer.encoded);
  return isOldRoot ? { ...anchor, isCa: true } : anchor;
}

/** The DER of each certificate in a PEM text. */
export function decodePem(pem: string): Buffer[] {
  const blocks = pem.matchAll(/-----BEGIN CERTIFICATE-----([^-]*)-----END CERTIFICATE-----/g);
  return Array.from(blocks, ([, base64 = ""]) => Buffer.from(base64, "base64"));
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
    fields.expect(Tag.integer);
    if (!fields.expect(Tag.sequence).value.equals(algorithm)) {
      throw new MalformedError("its two signature algorithms differ");
    }
    return {
      fingerprint: createHash("sha256").update(der).digest("hex"),
      version,
      issuer: readName(fields),
      ...fields.nested(Tag.sequence, (dates) => ({ validFrom: readTime(dates), expiresAt: readTime(dates) })),
      subject: readName(fields),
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
  const century = !short ? "" : text < "50" ? "20" : "19";
  const iso = (century + text).replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)Z$/, "$1-$2-$3T$4:$5:$6.000Z");
  const time = new Date(iso);
  if (iso === century + text || time.toJSON() !== iso) throw new MalformedError("a date is invalid");
  return time.getTime();
}
