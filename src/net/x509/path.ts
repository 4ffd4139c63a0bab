import type { Certificate } from "./certificate.ts";
import { isSameName } from "./distinguished_name.ts";
import { keyKindOf } from "./public_key.ts";
import { checkSignature } from "./signature.ts";

/** Why a path fails, and at which certificate. */
export interface PathFlaw {
  kind:
    | "unknown_issuer"
    | "bad_signature"
    | "other_issuer"
    | "issuers_name"
    | "weak_signature"
    | "not_a_ca"
    | "path_too_long"
    | "expired"
    | "not_yet_valid"
    | "wrong_purpose"
    | "wrong_netscape_type"
    | "wrong_key_usage"
    | "wrong_host"
    | "unknown_extension"
    | "outside_constraints"
    | "no_policy";
  certificate: Certificate;
  /** The name that is ruled out, or the kind of the key that signed. */
  detail?: string;
}

/** Where a path may lead, and what it must satisfy. */
export interface PathRules {
  /** Certificates that may serve as issuers, in any order. */
  candidates: readonly Certificate[];
  isTrusted(certificate: Certificate): boolean;
  /** A further demand on each certificate of the path. `below` starts with the leaf. */
  inspect?(certificate: Certificate, below: readonly Certificate[]): PathFlaw | undefined;
}

/** A peer chooses the candidates, and could otherwise make the search take exponential time. */
const MAX_SIGNATURE_CHECKS = 100;

/** Looks for signatures that lead from the leaf to a trusted certificate. Returns undefined when they do. */
export function findFlaw(leaf: Certificate, rules: PathRules): PathFlaw | undefined {
  let checksLeft = MAX_SIGNATURE_CHECKS;

  function climb(certificate: Certificate, below: readonly Certificate[]): PathFlaw | undefined {
    const above = rules.isTrusted(certificate) ? undefined : tryIssuers(certificate, [...below, certificate]);
    if (above) return above;
    // Only now, so that nobody is told to renew a certificate that a stranger issued.
    return rules.inspect?.(certificate, below);
  }

  function tryIssuers(certificate: Certificate, path: readonly Certificate[]): PathFlaw | undefined {
    const casBelow = path.slice(1).filter(({ isSelfIssued }) => !isSelfIssued).length;
    let best: PathFlaw = { kind: "unknown_issuer", certificate };
    for (const issuer of rules.candidates) {
      if (!isSameName(issuer.subject, certificate.issuer)) continue;
      if (path.some(({ fingerprint }) => fingerprint === issuer.fingerprint)) continue;
      if (checksLeft === 0) break;
      checksLeft--;
      const flaw = checkLink(certificate, issuer, casBelow) ?? climb(issuer, path);
      if (!flaw) return undefined;
      if (vagueness(flaw) <= vagueness(best)) best = flaw;
    }
    return best;
  }

  return climb(leaf, []);
}

function checkLink(certificate: Certificate, issuer: Certificate, casBelow: number): PathFlaw | undefined {
  const signature = checkSignature(certificate, issuer);
  if (signature === "invalid") return { kind: "bad_signature", certificate };
  if (signature === "unsupported") {
    return { kind: "weak_signature", certificate, detail: keyKindOf(issuer.publicKey).name };
  }
  if (!issuer.isCa || !issuer.maySignCertificates) return { kind: "not_a_ca", certificate: issuer };
  if (casBelow > issuer.maxPathLength) return { kind: "path_too_long", certificate: issuer };
  return undefined;
}

/** How little a flaw tells. Of several failed paths, the one that came closest explains the most. */
export function vagueness({ kind }: PathFlaw): number {
  if (kind === "unknown_issuer") return 2;
  return kind === "bad_signature" ? 1 : 0;
}
