/**
 * Decides whom a TLS connection is with. The runtime cannot be left to it: for a certificate that its parser rejects,
 * it compares names only and skips the handshake's signature, so that even a matching fingerprint proves nothing.
 */
import { Buffer } from "node:buffer";
import type { TLSSocket } from "node:tls";
import { messageOf, StowlineError } from "../../base/errors.ts";
import { findFlaw, type PathFlaw, vagueness } from "../x509/path.ts";
import { explainFlaw, explainMalformed, explainWrongPin, type RefusedConnection } from "./certificate_refusals.ts";
import { configuredAnchors, defaultAnchors } from "./trust_anchors.ts";
import { type Certificate, parseCertificate } from "../x509/certificate.ts";
import { isForHost, mayVouchFor } from "../x509/names.ts";

export type Trust =
  /** One of these certificates, or a successor that it signed. Names and dates are ignored. */
  | { kind: "pin"; fingerprints: readonly string[] }
  /** Without `caPem`, the system's and the runtime's roots. */
  | { kind: "ca"; caPem?: string };

export interface AcceptedCertificate {
  fingerprint: string;
  /** Epoch milliseconds. */
  expiresAt: number;
  /** Accepted by a pin, not by a CA. */
  pinned: boolean;
}

interface Refusal {
  flaw: PathFlaw;
  message: string;
}

/** Client side: throws unless one of `trusts` accepts the server. Call it before the first write. */
export function verifyServer(
  socket: TLSSocket,
  host: string,
  trusts: readonly Trust[],
  caSetting: string,
): AcceptedCertificate {
  const [first, ...rest] = presentedChain(socket);
  if (!first) throw new StowlineError("tls", `${host} presented no certificate. Check the server's TLS settings.`);
  const leaf = wellFormed(first, `The certificate of ${host}`);
  const extras = rest.flatMap(usableIssuer);
  const attempt: RefusedConnection = { host, leaf, caSetting, now: Date.now() };
  const refusals: Refusal[] = [];
  // Pins go first, so that `pinned` does not depend on the caller's order.
  for (const trust of trusts.toSorted((a, b) => Number(a.kind === "ca") - Number(b.kind === "ca"))) {
    const pinned = trust.kind === "pin";
    const refusal = pinned ? checkPin(trust.fingerprints, extras, attempt) : checkCa(trust.caPem, extras, attempt);
    if (!refusal) return { fingerprint: leaf.fingerprint, expiresAt: leaf.expiresAt, pinned };
    refusals.push(refusal);
  }
  const [closest] = refusals.sort((a, b) => vagueness(a.flaw) - vagueness(b.flaw));
  throw new StowlineError("tls", closest?.message ?? `Nothing is trusted for ${host}. Set \`${caSetting}\`.`);
}

/** Server side: the fingerprint of the certificate whose key the client proved to hold, if it sent one. */
export function clientFingerprint(socket: TLSSocket): string | undefined {
  const [leaf] = presentedChain(socket);
  return leaf && wellFormed(leaf, "The client's certificate").fingerprint;
}

export function wellFormed(der: Buffer, what: string): Certificate {
  try {
    return parseCertificate(der);
  } catch (cause) {
    throw new StowlineError("tls", explainMalformed(what, messageOf(cause)), { cause });
  }
}

function checkPin(
  pins: readonly string[],
  extras: readonly Certificate[],
  attempt: RefusedConnection,
): Refusal | undefined {
  const { leaf } = attempt;
  const isTrusted = ({ fingerprint }: Certificate): boolean => pins.includes(fingerprint);
  const flaw: PathFlaw | undefined = [leaf, ...extras].some(isTrusted)
    ? findFlaw(leaf, { candidates: extras, isTrusted })
    : { kind: "unknown_issuer", certificate: leaf };
  return flaw && { flaw, message: vagueness(flaw) > 0 ? explainWrongPin(attempt) : explainFlaw(flaw, attempt) };
}

function checkCa(
  caPem: string | undefined,
  extras: readonly Certificate[],
  attempt: RefusedConnection,
): Refusal | undefined {
  const anchors = caPem === undefined ? defaultAnchors() : configuredAnchors(caPem, attempt.caSetting);
  const trusted = new Set(anchors.map(({ fingerprint }) => fingerprint));
  const flaw = findFlaw(attempt.leaf, {
    candidates: [...anchors, ...extras.filter(({ fingerprint }) => !trusted.has(fingerprint))],
    isTrusted: ({ fingerprint }) => trusted.has(fingerprint),
    inspect: (certificate) => unfitness(certificate, attempt),
  });
  return flaw && { flaw, message: explainFlaw(flaw, attempt) };
}

function unfitness(certificate: Certificate, { host, leaf, now }: RefusedConnection): PathFlaw["kind"] | undefined {
  if (now < certificate.validFrom) return "not_yet_valid";
  if (now > certificate.expiresAt) return "expired";
  if (!certificate.mayServeTls) return "wrong_purpose";
  if (certificate === leaf) return isForHost(leaf, host) ? undefined : "wrong_host";
  return mayVouchFor(certificate, host) ? undefined : "outside_constraints";
}

/** Servers often send certificates that no path needs, so a malformed extra is left out rather than refused. */
function usableIssuer(der: Buffer): Certificate[] {
  try {
    return [parseCertificate(der)];
  } catch {
    return [];
  }
}

interface RuntimeSocket {
  _handle?: { getPeerCertificateChain?(): { certificates: Uint8Array[] } | null | undefined } | null;
}

/**
 * The bytes that the peer sent, leaf first. `getPeerCertificate()` will not do: what its own parser cannot read
 * looks like no certificate at all, and junk further up the chain makes it throw.
 */
function presentedChain(socket: TLSSocket): Buffer[] {
  const handle = (socket as TLSSocket & RuntimeSocket)._handle;
  if (!handle?.getPeerCertificateChain) {
    throw new StowlineError("tls", "The peer's certificate cannot be read: the connection is closed, or is not TLS.");
  }
  return handle.getPeerCertificateChain()?.certificates.map((der) => Buffer.from(der)) ?? [];
}
