// The guard's refusals in words: the cause, and the next step.
import type { PresentedChain } from "../x509/chain.ts";
import { CriticalExtensionError, VersionError } from "../x509/certificate.ts";
import { messageOf } from "../../base/errors.ts";
import { describeHosts } from "../x509/names.ts";
import type { PathFlaw } from "../x509/path.ts";

/** The connection that a refusal is about. */
export interface RefusedConnection extends PresentedChain {
  /** The setting that takes a CA file. */
  readonly caSetting: string;
  /** Why each of the other certificates that the peer sent was left out of `extras`. */
  readonly unusable: readonly string[];
}

/** For a server that matches no pin. */
export function explainWrongPin(attempt: RefusedConnection): string {
  const { host, leaf } = attempt;
  return `The certificate of ${host} is not the pinned one, nor its successor: it was issued by "${leaf.issuer.text}" ` +
    `and has the fingerprint ${leaf.fingerprint}. ${proxyAdvice(attempt)} ` +
    "If the hub was set up anew, join again with a new token.";
}

/** For a chain that leads to no trusted certificate, or does not hold on the way. */
export function explainFlaw({ kind, certificate, detail }: PathFlaw, attempt: RefusedConnection): string {
  const { leaf, role, host = `the client "${leaf.subject.text}"`, caSetting, nowMs } = attempt;
  const isLeaf = certificate.fingerprint === leaf.fingerprint;
  const it = isLeaf ? `The certificate of ${host}` : `The certificate "${certificate.subject.text}", above ${host},`;
  const issuer = `"${certificate.issuer.text}"`;
  const clock = `this machine's clock, which says ${date(nowMs)}`;
  switch (kind) {
    case "unknown_issuer":
      return `${it} was issued by ${issuer}, which is not a trusted CA. ${unknownIssuerAdvice(attempt)}`;
    case "bad_signature":
      return `${it} names ${issuer} as its issuer, but that CA's key did not sign it. ` +
        `If the CA was made anew, set the new one as \`${caSetting}\`. Otherwise, someone may be posing as the ${role}.`;
    case "other_issuer":
      return `${it} was issued under another certificate of ${issuer}, by its authorityKeyIdentifier. ` +
        `Reissue it under the present one, or add the earlier one to \`${caSetting}\`.`;
    case "issuers_name":
      return `${it} has the same name as its CA, and no key identifiers to tell the two apart. ` +
        `Reissue it with a name of its own, or add this very certificate to \`${caSetting}\`.`;
    case "weak_signature":
      return `${it} is signed with a weak or unsupported algorithm or key: the key of ${issuer} is ${detail}. ` +
        "Reissue it with SHA-256 or better (SHA-512 for P-521), from a CA whose key is RSA of 2048 bits or more, " +
        `P-256, P-384, P-521 or Ed25519. Or add this very certificate to \`${caSetting}\`, which trusts it directly.`;
    case "not_a_ca":
      return `${it} signed another certificate but is not a CA. ` +
        `Issue the ${role}'s certificate from one that has CA:TRUE and the keyCertSign usage.`;
    case "path_too_long":
      return `${it} allows fewer CAs below it than the chain has. Issue the ${role}'s certificate from a CA higher up.`;
    case "unknown_extension":
      return `${it} has a critical extension that Stowline does not know (${certificate.unknownCritical}). ` +
        `Reissue it with that extension not critical, or add the ${role}'s own certificate to \`${caSetting}\`.`;
    case "expired":
      return `${it} expired at ${date(certificate.expiresAt)}. Renew it, or correct ${clock}.`;
    case "not_yet_valid":
      return `${it} is not valid until ${date(certificate.validFrom)}. Correct ${clock}.`;
    case "wrong_purpose":
      return `${it} is not meant for a TLS ${role}. Reissue it with the ${role}Auth extended key usage.`;
    case "wrong_netscape_type":
      return `${it} is not meant for a TLS ${role}, by its nsCertType. Reissue it without that extension.`;
    case "wrong_key_usage":
      return `${it} has a key usage that does not allow signing, which TLS needs. Reissue it with digitalSignature.`;
    case "wrong_host":
      return `${it} is for ${describeHosts(certificate)}. ` +
        `Connect by a name that it lists, or reissue it with ${host} as a subject alternative name.`;
    case "outside_constraints":
      return `${it} has name constraints that rule out "${detail}". Use only names that they allow, or another CA.`;
    case "no_policy":
      return `${it} has no certificate policy in common with its CAs, and their policyConstraints require one. ` +
        `Reissue it with a policy of ${issuer} in certificatePolicies, or add that CA to \`${caSetting}\`.`;
  }
}

/** For a certificate that the parser refused with `error`. */
export function explainMalformed(what: string, error: unknown): string {
  if (error instanceof CriticalExtensionError) {
    return `${what} cannot be used for TLS: ${error.message}. Reissue it with that extension not critical.`;
  }
  const advice = error instanceof VersionError
    ? "Reissue it as v3; OpenSSL does so when it is given an extension, such as subjectAltName."
    : "If its file was damaged, copy it again. Otherwise, have it reissued.";
  return `${what} is not well-formed X.509 v3: ${messageOf(error)}. ${advice}`;
}

function unknownIssuerAdvice(attempt: RefusedConnection): string {
  const { role, caSetting, unusable: [reason] } = attempt;
  const trustIt = role === "server"
    ? `${proxyAdvice(attempt)} The same goes for a private CA.`
    : `If you trust that CA, add it to \`${caSetting}\`.`;
  const leftOut = reason ? `One certificate that the ${role} sent cannot be used: ${reason}. ` : "";
  return `${leftOut}${trustIt} Otherwise, check that the ${role} sends its intermediate certificates.`;
}

function proxyAdvice({ caSetting }: RefusedConnection): string {
  return `A proxy that re-signs TLS causes this; if you trust it, set its CA as \`${caSetting}\`.`;
}

function date(epochMs: number): string {
  return new Date(epochMs).toISOString().replace(/\.\d+/, "");
}
