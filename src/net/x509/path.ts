import type { Certificate } from "./certificate.ts";
import { checkSignature } from "./signature.ts";

/** Why a path fails, and at which certificate. */
export interface PathFlaw {
  kind:
    | "unknown_issuer"
    | "bad_signature"
    | "weak_signature"
    | "not_a_ca"
    | "path_too_long"
    | "expired"
    | "not_yet_valid"
    | "wrong_purpose"
    | "wrong_host"
    | "outside_constraints";
  certificate: Certificate;
}

export interface PathRules {
  /** Certificates that may serve as issuers, in any order. */
  candidates: readonly Certificate[];
  isTrusted(certificate: Certificate): boolean;
  /** A further demand on each certificate of the path. */
  inspect?(certificate: Certificate): PathFlaw["kind"] | undefined;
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
    const kind = rules.inspect?.(certificate);
    return kind && { kind, certificate };
  }

  function tryIssuers(certificate: Certificate, path: readonly Certificate[]): PathFlaw | undefined {
    let best: PathFlaw = { kind: "unknown_issuer", certificate };
    for (const issuer of rules.candidates) {
      if (!issuer.subject.encoded.equals(certificate.issuer.encoded)) continue;
      if (path.some(({ fingerprint }) => fingerprint === issuer.fingerprint)) continue;
      if (checksLeft-- <= 0) break;
      const flaw = checkLink(certificate, issuer, path.length - 1) ?? climb(issuer, path);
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
  if (signature === "unsupported") return { kind: "weak_signature", certificate };
  if (!issuer.isCa || !issuer.maySignCertificates) return { kind: "not_a_ca", certificate: issuer };
  if (casBelow > issuer.maxPathLength) return { kind: "path_too_long", certificate: issuer };
  return undefined;
}

/** Of several failed paths, the one that came closest explains the most. */
export function vagueness({ kind }: PathFlaw): number {
  return kind === "unknown_issuer" ? 2 : kind === "bad_signature" ? 1 : 0;
}
