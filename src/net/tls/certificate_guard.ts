/**
 * Decides whom a TLS connection is with. The runtime cannot be left to it: Deno 2.9.6 reported `authorized` for an X.509
 * v1 certificate that had a trusted CA's name as its issuer and another key's signature. For any certificate that its
 * parser rejects, it compares names only and skips the handshake's signature, so that even a matching fingerprint proves
 * nothing (`tests/net/tls/runtime_hole_test.ts` shows both). The parser in `x509/` is therefore our own: it must refuse
 * all that the runtime's refuses, where a general library is built to read as much as it can.
 */
import { Buffer } from "node:buffer";
import type { TLSSocket } from "node:tls";
import { messageOf, StowlineError } from "../../base/errors.ts";
import { type Certificate, parseCertificate, parseIssuer } from "../x509/certificate.ts";
import { checkChain } from "../x509/chain.ts";
import { findFlaw, type PathFlaw, vagueness } from "../x509/path.ts";
import { explainFlaw, explainMalformed, explainWrongPin, type RefusedConnection } from "./certificate_refusals.ts";
import { configuredAnchors, defaultAnchors } from "./trust_anchors.ts";

/** One ground on which a server is accepted. */
export type Trust =
  /** One of these certificates, or a successor that it signed. Names, dates and usages are ignored. */
  | { kind: "pin"; fingerprints: readonly string[] }
  /** Without `caPem`, the system's and the runtime's roots. */
  | { kind: "ca"; caPem?: string };

/** A peer's certificate that has passed the guard. */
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
  const attempt: RefusedConnection = { leaf, ...parseExtras(rest), role: "server", host, caSetting, nowMs: Date.now() };
  const refusals: Refusal[] = [];
  // Pins go first, so that `pinned` does not depend on the caller's order.
  for (const trust of trusts.toSorted((a, b) => Number(a.kind === "ca") - Number(b.kind === "ca"))) {
    const pinned = trust.kind === "pin";
    const refusal = pinned ? checkPin(trust.fingerprints, attempt) : checkCa(trust.caPem, attempt);
    if (!refusal) return { fingerprint: leaf.fingerprint, expiresAt: leaf.expiresAt, pinned };
    refusals.push(refusal);
  }
  const [closest] = refusals.sort((a, b) => vagueness(a.flaw) - vagueness(b.flaw));
  throw new StowlineError("tls", closest?.message ?? `Nothing is trusted for ${host}. Set \`${caSetting}\`.`);
}

/** Server side: throws unless the client's certificate comes from a CA of `caPem`. Call it before the first read. */
export function verifyClient(socket: TLSSocket, caPem: string, caSetting: string): AcceptedCertificate {
  const [first, ...rest] = presentedChain(socket);
  if (!first) {
    throw new StowlineError("tls", `The client presented no certificate. Give it one from a CA in \`${caSetting}\`.`);
  }
  const leaf = wellFormed(first, "The client's certificate");
  const refusal = checkCa(caPem, { leaf, ...parseExtras(rest), role: "client", caSetting, nowMs: Date.now() });
  if (refusal) throw new StowlineError("tls", refusal.message);
  return { fingerprint: leaf.fingerprint, expiresAt: leaf.expiresAt, pinned: false };
}

/** Server side: the fingerprint of the certificate whose key the client proved to hold, if it sent one. */
export function clientFingerprint(socket: TLSSocket): string | undefined {
  const [leaf] = presentedChain(socket);
  return leaf && wellFormed(leaf, "The client's certificate").fingerprint;
}

/** Parses a leaf, or throws an error for users that calls it `what`. */
export function wellFormed(der: Buffer, what: string): Certificate {
  try {
    return parseCertificate(der);
  } catch (cause) {
    throw new StowlineError("tls", explainMalformed(what, cause), { cause });
  }
}

function checkPin(pins: readonly string[], attempt: RefusedConnection): Refusal | undefined {
  const { leaf, extras } = attempt;
  const isTrusted = ({ fingerprint }: Certificate): boolean => pins.includes(fingerprint);
  const candidates = extras.filter(({ unknownCritical }) => !unknownCritical);
  const flaw: PathFlaw | undefined = [leaf, ...candidates].some(isTrusted)
    ? findFlaw(leaf, { candidates, isTrusted })
    : { kind: "unknown_issuer", certificate: leaf };
  return flaw && { flaw, message: vagueness(flaw) > 0 ? explainWrongPin(attempt) : explainFlaw(flaw, attempt) };
}

function checkCa(caPem: string | undefined, attempt: RefusedConnection): Refusal | undefined {
  const anchors = caPem === undefined ? defaultAnchors() : configuredAnchors(caPem, attempt.caSetting);
  const flaw = checkChain(attempt, anchors);
  return flaw && { flaw, message: explainFlaw(flaw, attempt) };
}

/** Peers often send certificates that no path needs, so a malformed extra is left out rather than refused. */
function parseExtras(ders: readonly Buffer[]): Pick<RefusedConnection, "extras" | "unusable"> {
  const extras: Certificate[] = [];
  const unusable: string[] = [];
  for (const der of ders) {
    try {
      extras.push(parseIssuer(der));
    } catch (error) {
      unusable.push(messageOf(error));
    }
  }
  return { extras, unusable };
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
