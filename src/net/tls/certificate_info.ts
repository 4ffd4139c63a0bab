// What can be told of a certificate and its key without a connection.
import { Buffer } from "node:buffer";
import { createPrivateKey, createPublicKey, type KeyObject, sign, verify } from "node:crypto";
import { StowlineError } from "../../base/errors.ts";
import { type Certificate, parseIssuer } from "../x509/certificate.ts";
import { decodePem, encodePem } from "../x509/pem.ts";
import { keyKindOf, TLS_KEY_KINDS } from "../x509/public_key.ts";
import { certificatesAsPem, keyAsPem } from "../x509/saved_forms.ts";
import { checkSignature } from "../x509/signature.ts";
import { wellFormed } from "./certificate_guard.ts";

/** A certificate, followed by its issuers, and its private key. */
export interface KeyPair {
  readonly certPem: string;
  readonly keyPem: string;
}

/** Describes the first certificate of a PEM text. `expiresAt` is in epoch milliseconds. */
export function describeCertificate(pem: string): { fingerprint: string; expiresAt: number; subject: string } {
  const { fingerprint, expiresAt, subject } = wellFormed(certificatesIn(pem)[0]!, "The certificate");
  return { fingerprint, expiresAt, subject: subject.text };
}

/**
 * The pair as the runtime needs it: strict PEM, with the key's own certificate first. Throws if the two cannot work,
 * since the runtime takes such a pair without complaint and then fails every handshake.
 */
export function checkKeyPair(certPem: string, keyPem: string): KeyPair {
  const chain = certificatesIn(certPem);
  const strictKeyPem = keyAsPem(keyPem);
  const key = loadKey(strictKeyPem);
  const own = key && chain.find((der, index) => isKeyOf(key, der) && (index === 0 || !signedAnother(der, chain)));
  const { subject } = usableLeaf(own ?? likelyLeaf(chain));
  if (!key) {
    throw new StowlineError("tls", `The private key cannot be read: it is damaged, or is not ${TLS_KEY_KINDS}.`);
  }
  if (!own) {
    const advice = "Use the key that it was issued for.";
    throw new StowlineError("tls", `The private key does not belong to the certificate "${subject.text}". ${advice}`);
  }
  const ordered = [own, ...chain.filter((der) => !der.equals(own))];
  return { certPem: ordered.map((der) => encodePem(der)).join(""), keyPem: strictKeyPem };
}

/** The fingerprint of the certificate that a server would present from this chain. Throws if none could. */
export function servableFingerprint(certPem: string): string {
  return usableLeaf(likelyLeaf(certificatesIn(certPem))).fingerprint;
}

function certificatesIn(pem: string): Buffer[] {
  return decodePem(certificatesAsPem(pem));
}

function usableLeaf(der: Buffer): Certificate {
  const leaf = wellFormed(der, "The certificate");
  const { name, worksInTls } = keyKindOf(leaf.publicKey);
  if (worksInTls) return leaf;
  throw new StowlineError(
    "tls",
    `The key of the certificate "${leaf.subject.text}" is ${name}, which Stowline cannot use for TLS. ` +
      `Have it reissued for a key that is ${TLS_KEY_KINDS}. \`openssl genpkey -algorithm RSA -out key.pem\` makes one.`,
  );
}

/** The first certificate that signed none of the others, since some CAs hand a chain out with its root first. */
function likelyLeaf(chain: readonly Buffer[]): Buffer {
  return chain.find((der) => !signedAnother(der, chain)) ?? chain[0]!;
}

function signedAnother(der: Buffer, chain: readonly Buffer[]): boolean {
  const issuer = tryParse(der);
  const others = chain.filter((other) => !other.equals(der)).flatMap((other) => tryParse(other) ?? []);
  return issuer !== undefined && others.some((other) => checkSignature(other, issuer) === "valid");
}

function tryParse(der: Buffer): Certificate | undefined {
  try {
    return parseIssuer(der);
  } catch {
    return undefined;
  }
}

function loadKey(keyPem: string): KeyObject | undefined {
  try {
    return createPrivateKey(keyPem);
  } catch {
    return undefined;
  }
}

function isKeyOf(key: KeyObject, der: Buffer): boolean {
  const hash = key.asymmetricKeyType === "ed25519" ? null : "sha384";
  const probe = Buffer.from("stowline key pair check");
  try {
    const publicKey = createPublicKey({ key: Buffer.from(parseIssuer(der).publicKey), format: "der", type: "spki" });
    return verify(hash, probe, publicKey, sign(hash, probe, key));
  } catch {
    return false;
  }
}
