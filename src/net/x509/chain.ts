import type { Certificate } from "./certificate.ts";
import type { TlsRole } from "./extensions.ts";
import { forbiddenName } from "./name_constraints.ts";
import { isForHost } from "./names.ts";
import { findFlaw, type PathFlaw } from "./path.ts";
import { meetsPolicyConstraints } from "./policies.ts";

/** What a peer presented, and what it has to be good for. */
export interface PresentedChain {
  readonly leaf: Certificate;
  /** The other certificates that it sent, in any order. */
  readonly extras: readonly Certificate[];
  readonly role: TlsRole;
  /** The name that a server was dialled by. A client has none. */
  readonly host?: string;
  readonly nowMs: number;
}

/** Validates a chain against trusted CAs by RFC 5280, short of revocation. Returns undefined when it holds. */
export function checkChain(chain: PresentedChain, anchors: readonly Certificate[]): PathFlaw | undefined {
  const trusted = new Set(anchors.map(({ fingerprint }) => fingerprint));
  const isTrusted = ({ fingerprint }: Certificate): boolean => trusted.has(fingerprint);
  return findFlaw(chain.leaf, {
    candidates: [...anchors, ...chain.extras.filter((extra) => !isTrusted(extra))],
    isTrusted,
    inspect(certificate, below): PathFlaw | undefined {
      const kind = unfitness(certificate, chain);
      if (kind) return { kind, certificate };
      const issued = below.at(-1);
      if (issued && namesAnotherIssuer(issued, certificate)) return { kind: "other_issuer", certificate: issued };
      if (issued && looksSelfSigned(issued)) return { kind: "issuers_name", certificate: issued };
      const name = forbiddenName(certificate, below, chain.host);
      if (name !== undefined) return { kind: "outside_constraints", certificate, detail: name };
      if (isTrusted(certificate) && !meetsPolicyConstraints(below)) {
        return { kind: "no_policy", certificate: chain.leaf };
      }
      return undefined;
    },
  });
}

function namesAnotherIssuer({ authority = {} }: Certificate, issuer: Certificate): boolean {
  return differ(authority.keyId, issuer.keyId) || differ(authority.serialNumber, issuer.serialNumber);
}

/** A certificate that has its issuer's name is told from a root only by its key identifiers. */
function looksSelfSigned({ isSelfIssued, keyId, authority }: Certificate): boolean {
  return isSelfIssued && !differ(keyId, authority?.keyId);
}

function differ(a: string | undefined, b: string | undefined): boolean {
  return a !== undefined && b !== undefined && a !== b;
}

function unfitness(
  certificate: Certificate,
  { leaf, role, host, nowMs }: PresentedChain,
): PathFlaw["kind"] | undefined {
  if (certificate.unknownCritical) return "unknown_extension";
  if (nowMs < certificate.validFrom) return "not_yet_valid";
  if (nowMs > certificate.expiresAt) return "expired";
  if (!certificate.roles.includes(role)) return "wrong_purpose";
  if (certificate !== leaf) return undefined;
  if (!leaf.netscapeRoles.includes(role)) return "wrong_netscape_type";
  if (!leaf.maySignHandshakes) return "wrong_key_usage";
  return host === undefined || isForHost(leaf, host) ? undefined : "wrong_host";
}
