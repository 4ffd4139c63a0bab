// Certificate policies: RFC 5280, section 6.1. Any policy will do, so a set stands in for the section's tree.
import type { Certificate } from "./certificate.ts";
import { ANY_POLICY } from "./extensions.ts";

/** Whether a path, from the leaf up to just below the trusted CA, shares a policy wherever one of its CAs demands it. */
export function meetsPolicyConstraints(path: readonly Certificate[]): boolean {
  let valid = new Set([ANY_POLICY]);
  const left = { requirePolicy: Infinity, mapping: Infinity, anyPolicy: Infinity };
  for (const certificate of path.toReversed()) {
    const isLeaf = certificate === path[0];
    const counts = isLeaf || !certificate.isSelfIssued;
    valid = narrow(valid, certificate.policies, left.anyPolicy > 0 || !counts);
    if (!isLeaf) valid = applyMappings(valid, certificate, left.mapping > 0);
    const step = counts ? 1 : 0;
    left.requirePolicy = Math.min(left.requirePolicy - step, certificate.requirePolicyAfter);
    left.mapping = Math.min(left.mapping - step, certificate.forbidMappingAfter);
    left.anyPolicy = Math.min(left.anyPolicy - step, certificate.forbidAnyPolicyAfter);
  }
  return left.requirePolicy > 0 || valid.size > 0;
}

function narrow(valid: Set<string>, policies: readonly string[], mayUseAnyPolicy: boolean): Set<string> {
  const named = policies.filter((policy) => policy !== ANY_POLICY && (valid.has(policy) || valid.has(ANY_POLICY)));
  const inherited = mayUseAnyPolicy && policies.includes(ANY_POLICY) ? valid : [];
  return new Set([...named, ...inherited]);
}

function applyMappings(valid: Set<string>, { policyMappings }: Certificate, mayMap: boolean): Set<string> {
  const unmapped = valid.difference(new Set(policyMappings.map(({ issuerPolicy }) => issuerPolicy)));
  if (!mayMap) return unmapped;
  const mapped = policyMappings.filter(({ issuerPolicy }) => valid.has(issuerPolicy) || valid.has(ANY_POLICY))
    .map(({ subjectPolicy }) => subjectPolicy);
  return unmapped.union(new Set(mapped));
}
