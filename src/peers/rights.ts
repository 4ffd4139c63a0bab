// Scopes, resources and fingerprints are open sets. The node acts on its own kinds, and keeps the others for programs.
import { StowlineError } from "../base/errors.ts";
import { normalizeFingerprint } from "../base/text/fingerprint.ts";
import { checkName } from "../base/text/names.ts";
import { nearMiss } from "../base/text/near_miss.ts";
import { nearest, quote } from "../base/text/text.ts";

// A comma separates the items of a stored list.
const WORD = /^[^\s,\p{C}]{1,256}$/u;
const WORD_RULE = "up to 256 characters, with no space or comma";
const RESOURCE_KINDS = ["channel", "namespace", "provider"];
// A limit under one of these words would limit nothing, though its author means it to.
const MISTAKEN_KINDS = new Map([
  ["ch", "channel"],
  ["ns", "namespace"],
  ["kv", "namespace"],
  ["credential", "provider"],
  ["credentials", "provider"],
]);
// Not `ab:cd:…` or `sha256:…`, which are a certificate's fingerprint, whole or cut short.
const OTHER_FINGERPRINT = /^(?![0-9a-f]{2}:|sha-?(?:2-)?256:)[a-z][\w.+-]*:./i;
const SSH_FINGERPRINT = /^SHA256:(?![0-9a-fA-F]+$)[A-Za-z0-9+/]{43}$/;

/** Returns a scope of the node's or of a program's. Throws for what is nearly one of the node's `own`. */
export function checkScope(scope: string, own: readonly string[]): string {
  if (own.includes(scope)) return scope;
  const area = scope.toLowerCase().split(":")[0];
  const related = own.filter((known) => known.startsWith(`${area}:`) || known === `messages:${scope}`);
  const meant = nearMiss(scope, own) ?? nearest(scope, related);
  if (!meant && WORD.test(scope) && /^[^:]+:./.test(scope)) return scope;
  const advice = meant ? `Did you mean ${meant}?` : `Write a program's own as AREA:NAME, in ${WORD_RULE}.`;
  throw invalid(`${quote(scope)} is not a scope. ${advice} The node's own are ${own.join(", ")}.`);
}

/** A resource's kind and name. A bare name has no kind. */
export function splitResource(resource: string): { kind?: string; name: string } {
  const colon = resource.indexOf(":");
  return colon < 0 ? { name: resource } : { kind: resource.slice(0, colon), name: resource.slice(colon + 1) };
}

/** Returns a resource of the node's or of a program's. Throws for what is nearly one of the node's kinds. */
export function checkResource(resource: string): string {
  const { kind, name } = splitResource(resource);
  if (kind === undefined || RESOURCE_KINDS.includes(kind)) {
    checkName(kind ?? "resource (write channel:NAME, namespace:NAME or provider:NAME)", name);
    return resource;
  }
  const meant = MISTAKEN_KINDS.get(kind.toLowerCase()) ?? nearMiss(kind, RESOURCE_KINDS);
  if (meant) throw invalid(`${quote(resource)} is not a resource. Did you mean ${quote(`${meant}:${name}`)}?`);
  if (kind !== "" && name !== "" && WORD.test(resource)) return resource;
  throw invalid(`${quote(resource)} is not a resource. Write KIND:NAME in ${WORD_RULE}.`);
}

/** A certificate's fingerprint in its one spelling, or a program's `KIND:VALUE` as it was given. */
export function normalizePeerFingerprint(text: string): string {
  const trimmed = text.trim();
  const isOther = WORD.test(trimmed) && (OTHER_FINGERPRINT.test(trimmed) || SSH_FINGERPRINT.test(trimmed));
  return isOther ? trimmed : normalizeFingerprint(text);
}

function invalid(message: string): StowlineError {
  return new StowlineError("invalid_request", message);
}
