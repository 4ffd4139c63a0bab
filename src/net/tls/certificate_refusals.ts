import type { PathFlaw } from "../x509/path.ts";
import type { Certificate } from "../x509/certificate.ts";
import { describeHosts } from "../x509/names.ts";

export interface RefusedConnection {
  host: string;
  leaf: Certificate;
  /** The setting that takes a CA file. */
  caSetting: string;
  now: number;
}

export function explainWrongPin(attempt: RefusedConnection): string {
  const { host, leaf } = attempt;
  return `The certificate of ${host} is not the pinned one, nor its successor: it was issued by "${leaf.issuer.text}" ` +
    `and has the fingerprint ${leaf.fingerprint}. ${proxyAdvice(attempt)} ` +
    "If the hub was set up anew, join again with a new token.";
}

export function explainFlaw({ kind, certificate }: PathFlaw, attempt: RefusedConnection): string {
  const { host, leaf, caSetting, now } = attempt;
  const isLeaf = certificate.fingerprint === leaf.fingerprint;
  const it = isLeaf ? `The certificate of ${host}` : `The certificate "${certificate.subject.text}", above ${host},`;
  const issuer = `"${certificate.issuer.text}"`;
  const clock = `this machine's clock, which says ${date(now)}`;
  switch (kind) {
    case "unknown_issuer":
      return `${it} was issued by ${issuer}, which is not a trusted CA. ${proxyAdvice(attempt)} ` +
        "The same goes for a private CA. Otherwise, check that the server sends its intermediate certificates.";
    case "bad_signature":
      return `${it} names ${issuer} as its issuer, but that CA's key did not sign it. ` +
        `If the CA was made anew, set the new one as \`${caSetting}\`. Otherwise, someone may be posing as the server.`;
    case "weak_signature":
      return `${it} is signed with a weak or unsupported algorithm or key. ` +
        "Reissue it with SHA-256 or better (SHA-512 for P-521), from a CA with an ECDSA, Ed25519 or 2048-bit RSA key.";
    case "not_a_ca":
      return `${it} signed another certificate but is not a CA. ` +
        "Issue the server's certificate from one that has CA:TRUE and the keyCertSign usage.";
    case "path_too_long":
      return `${it} allows fewer CAs below it than the chain has. Issue the server's certificate from a CA higher up.`;
    case "expired":
      return `${it} expired at ${date(certificate.expiresAt)}. Renew it, or correct ${clock}.`;
    case "not_yet_valid":
      return `${it} is not valid until ${date(certificate.validFrom)}. Correct ${clock}.`;
    case "wrong_purpose":
      return `${it} is not meant for a TLS server. Reissue it with the serverAuth extended key usage.`;
    case "wrong_host":
      return `${it} is for ${describeHosts(certificate)}. ` +
        `Connect by a name that it lists, or reissue it with ${host} as a subject alternative name.`;
    case "outside_constraints":
      return `${it} has name constraints that rule out this host. Connect by a name that they allow, or use another CA.`;
  }
}

export function explainMalformed(what: string, reason: string): string {
  return `${what} is not well-formed X.509 v3: ${reason}. Reissue it as v3; ` +
    "OpenSSL does so when it is given an extension, such as subjectAltName.";
}

function proxyAdvice({ caSetting }: RefusedConnection): string {
  return `A proxy that re-signs TLS causes this; if you trust it, set its CA as \`${caSetting}\`.`;
}

function date(epochMs: number): string {
  return new Date(epochMs).toISOString().replace(/\.\d+/, "");
}
