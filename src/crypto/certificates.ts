// @peculiar/x509 needs this polyfill to be loaded first.
import "reflect-metadata";
import * as x509 from "@peculiar/x509";
import { createHash, randomBytes } from "node:crypto";
import { isIP } from "node:net";
import { domainToASCII } from "node:url";
import { StowlineError } from "../base/errors.ts";

/** A hub's certificate with its private key. */
export interface IssuedCertificate {
  /** The leaf first, then its predecessors. */
  certPem: string;
  keyPem: string;
  fingerprint: string;
}

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
/** A gateway without a clock boots in 1970, and RFC 5280 gives the last date the meaning "never expires". */
const VALIDITY = { notBefore: new Date(0), notAfter: new Date("9999-12-31T23:59:59Z") };
/** Keeps the chain within what TLS libraries accept. An agent that missed more changes has to join again. */
const MAX_PREDECESSORS = 32;

/**
 * Issues a hub's certificate for DNS names and IP addresses. It is self-signed, or else signed by `previous`, so that
 * agents that pinned any predecessor accept it. Each is a CA, in order to sign its own successor.
 */
export async function issueCertificate(
  names: readonly string[],
  previous?: IssuedCertificate,
): Promise<IssuedCertificate> {
  if (names.length === 0) throw new StowlineError("invalid_request", "A certificate needs a host name or IP address.");
  const altNames = [...new Set(names)].map(toAltName);
  const keys = await crypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);
  // Paths are built by name, so a successor must not share its predecessor's.
  const subject = new x509.Name(`CN=Stowline hub ${randomBytes(6).toString("hex")}`);
  const issuer = previous ? await readIssuer(previous) : { name: subject, chain: [], ...keys };
  const certificate = await x509.X509CertificateGenerator.create({
    serialNumber: `01${randomBytes(15).toString("hex")}`,
    subject,
    issuer: issuer.name,
    ...VALIDITY,
    publicKey: keys.publicKey,
    signingKey: issuer.privateKey,
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(true, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature | x509.KeyUsageFlags.keyCertSign, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth, x509.ExtendedKeyUsage.clientAuth]),
      new x509.SubjectAlternativeNameExtension(altNames),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
    ],
  });
  if (!await certificate.verify({ publicKey: issuer.publicKey, signatureOnly: true })) throw unusablePredecessor();
  return {
    certPem: [certificate, ...issuer.chain.slice(0, MAX_PREDECESSORS)].map((each) => `${each.toString("pem")}\n`).join(
      "",
    ),
    keyPem: `${x509.PemConverter.encode(await crypto.subtle.exportKey("pkcs8", keys.privateKey), "PRIVATE KEY")}\n`,
    fingerprint: createHash("sha256").update(new Uint8Array(certificate.rawData)).digest("hex"),
  };
}

async function readIssuer(
  { certPem, keyPem }: IssuedCertificate,
): Promise<CryptoKeyPair & { name: x509.Name; chain: x509.X509Certificate[] }> {
  try {
    const chain = x509.PemConverter.decode(certPem).map((der) => new x509.X509Certificate(der));
    const [leaf] = chain;
    if (!leaf?.getExtension(x509.BasicConstraintsExtension)?.ca) throw new Error("it is not a CA");
    const key = x509.PemConverter.decodeFirst(keyPem);
    return {
      name: leaf.subjectName,
      chain,
      publicKey: await leaf.publicKey.export(ALGORITHM, ["verify"]),
      privateKey: await crypto.subtle.importKey("pkcs8", key, ALGORITHM, false, ["sign"]),
    };
  } catch (cause) {
    throw unusablePredecessor(cause);
  }
}

function unusablePredecessor(cause?: unknown): StowlineError {
  const message =
    "The previous certificate cannot sign a successor. It must be one that Stowline issued, with its key.";
  return new StowlineError("tls", message, { cause });
}

function toAltName(name: string): x509.JsonGeneralName {
  const bare = name.replace(/^\[(.*)\]$/, "$1");
  if (isIP(bare) === 4) return { type: "ip", value: bare };
  // The URL parser rewrites forms such as ::ffff:1.2.3.4, which the library would misread.
  const ipv6 = isIP(bare) === 6 ? URL.parse(`http://[${bare}]`)?.hostname.slice(1, -1) : undefined;
  if (ipv6) return { type: "ip", value: ipv6 };
  const dns = /[\s/:?#@\\]/.test(name) ? "" : domainToASCII(name.replace(/\.$/, ""));
  if (/^(\*\.)?[\w-]{1,63}(\.[\w-]{1,63})*$/.test(dns)) return { type: "dns", value: dns };
  throw new StowlineError(
    "invalid_request",
    `${JSON.stringify(name)} is not a host name or IP address. Leave out any scheme and port.`,
  );
}
