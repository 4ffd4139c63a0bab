/** Certificates for tests. They are encoded here because OpenSSL's versions disagree on v1 and on past dates. */
import { Buffer } from "node:buffer";
import { createHash, createPrivateKey, generateKeyPairSync, randomBytes, sign } from "node:crypto";
import { addressBytes } from "../../src/net/address.ts";

export interface TestCertificate {
  /** This certificate, then its issuers short of the root. */
  certPem: string;
  keyPem: string;
  fingerprint: string;
  der: Buffer;
  commonName: string;
  selfSigned: boolean;
}

export interface CertificateOptions {
  /** Self-signed without one. */
  issuer?: TestCertificate;
  commonName?: string;
  /** DNS names and IP addresses; those of loopback by default. */
  names?: readonly string[];
  validFrom?: number;
  expiresAt?: number;
  extensions?: readonly Buffer[];
  v1?: boolean;
}

export const DAY_MS = 86_400_000;
const ECDSA_SHA256 = der(0x30, der(0x06, "2a8648ce3d040302"));

export function makeCa(commonName = "Test CA", options: CertificateOptions = {}): TestCertificate {
  const extensions = [extension("551d13", der(0x30, "0101ff"), true)];
  return makeCertificate({ commonName, names: [], extensions, ...options });
}

export function makeLeaf(issuer: TestCertificate, options: CertificateOptions = {}): TestCertificate {
  return makeCertificate({ issuer, ...options });
}

export function makeExpiredLeaf(issuer: TestCertificate): TestCertificate {
  return makeCertificate({ issuer, validFrom: Date.now() - 2 * DAY_MS, expiresAt: Date.now() - DAY_MS });
}

export function makeV1Certificate(issuer?: TestCertificate): TestCertificate {
  return makeCertificate({ issuer, v1: true });
}

export function makeClientCertificate(commonName = "agent", issuer?: TestCertificate): TestCertificate {
  const clientAuth = extension("551d25", der(0x30, der(0x06, "2b06010505070302")));
  return makeCertificate({ commonName, issuer, names: [], extensions: [clientAuth] });
}

export function makeCertificate(options: CertificateOptions = {}): TestCertificate {
  const { issuer, commonName = "localhost", names = ["localhost", "127.0.0.1", "::1"] } = options;
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const altNames = names.length > 0 ? [extension("551d11", der(0x30, ...names.map(generalName)))] : [];
  const signed = der(
    0x30,
    options.v1 ? "" : der(0xa0, "020102"),
    der(0x02, "01", randomBytes(8)),
    ECDSA_SHA256,
    name(issuer?.commonName ?? commonName),
    der(0x30, time(options.validFrom ?? Date.now() - DAY_MS), time(options.expiresAt ?? Date.now() + 365 * DAY_MS)),
    name(commonName),
    publicKey.export({ type: "spki", format: "der" }),
    options.v1 ? "" : der(0xa3, der(0x30, ...altNames, ...options.extensions ?? [])),
  );
  const signature = sign("sha256", signed, issuer ? createPrivateKey(issuer.keyPem) : privateKey);
  const bytes = der(0x30, signed, ECDSA_SHA256, der(0x03, "00", signature));
  return {
    certPem: toPem(bytes) + (issuer && !issuer.selfSigned ? issuer.certPem : ""),
    keyPem: privateKey.export({ type: "pkcs8", format: "pem" }).toString(),
    fingerprint: createHash("sha256").update(bytes).digest("hex"),
    der: bytes,
    commonName,
    selfSigned: !issuer,
  };
}

export function toPem(bytes: Buffer, label = "CERTIFICATE"): string {
  return `-----BEGIN ${label}-----\n${bytes.toString("base64").replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`;
}

export function extension(oidHex: string, value: Buffer, critical = false): Buffer {
  return der(0x30, der(0x06, oidHex), critical ? "0101ff" : "", der(0x04, value));
}

/** One DER element. A string part is hex. */
export function der(tag: number, ...parts: (Buffer | string)[]): Buffer {
  const value = Buffer.concat(parts.map((part) => typeof part === "string" ? Buffer.from(part, "hex") : part));
  const size = value.length;
  const length = size < 0x80 ? [size] : size < 0x100 ? [0x81, size] : [0x82, size >> 8, size & 0xff];
  return Buffer.concat([Buffer.from([tag, ...length]), value]);
}

function generalName(host: string): Buffer {
  const address = addressBytes(host);
  return address ? der(0x87, address) : der(0x82, Buffer.from(host));
}

function name(commonName: string): Buffer {
  return der(0x30, der(0x31, der(0x30, der(0x06, "550403"), der(0x0c, Buffer.from(commonName)))));
}

function time(epochMs: number): Buffer {
  const text = new Date(epochMs).toISOString().replace(/[-:T]|\.\d+/g, "");
  return text < "2050" ? der(0x17, Buffer.from(text.slice(2))) : der(0x18, Buffer.from(text));
}
