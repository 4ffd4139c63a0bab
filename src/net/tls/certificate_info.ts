import { Buffer } from "node:buffer";
import { createPrivateKey, createPublicKey, type KeyObject, sign, verify } from "node:crypto";
import { StowlineError } from "../../base/errors.ts";
import { wellFormed } from "./certificate_guard.ts";
import { type Certificate, decodePem } from "../x509/certificate.ts";

/** Describes the first certificate of a PEM text. `expiresAt` is in epoch milliseconds. */
export function describeCertificate(pem: string): { fingerprint: string; expiresAt: number; subject: string } {
  const { fingerprint, expiresAt, subject } = firstCertificate(pem);
  return { fingerprint, expiresAt, subject: subject.text };
}

/** The runtime takes a mismatched pair without complaint, and then fails every handshake. */
export function assertKeyPair(certPem: string, keyPem: string): void {
  const certificate = firstCertificate(certPem);
  if (signsFor(readPrivateKey(keyPem), certificate)) return;
  throw new StowlineError(
    "tls",
    `The private key does not belong to the certificate "${certificate.subject.text}". ` +
      "Use the key that it was issued for, and put that certificate first in its file.",
  );
}

function firstCertificate(pem: string): Certificate {
  const [der] = decodePem(pem);
  if (der) return wellFormed(der, "The certificate");
  throw new StowlineError(
    "tls",
    "The certificate file has no BEGIN CERTIFICATE block. Convert a DER file with `openssl x509 -inform der`.",
  );
}

function readPrivateKey(keyPem: string): KeyObject {
  // The key may share its file with certificates, or with the parameters that `openssl ecparam` prints first.
  const [block = ""] = /-----BEGIN ((?:EC |RSA )?PRIVATE KEY)-----[^-]*-----END \1-----/.exec(keyPem) ?? [];
  try {
    return createPrivateKey(block);
  } catch {
    throw new StowlineError(
      "tls",
      "The private key cannot be read. It must be PEM without a passphrase, as `openssl pkey -in KEY` prints it.",
    );
  }
}

function signsFor(key: KeyObject, certificate: Certificate): boolean {
  const hash = key.asymmetricKeyType === "ed25519" ? null : "sha384";
  const probe = Buffer.from("stowline key pair check");
  try {
    const publicKey = createPublicKey({ key: Buffer.from(certificate.publicKey), format: "der", type: "spki" });
    return verify(hash, probe, publicKey, sign(hash, probe, key));
  } catch {
    return false;
  }
}
