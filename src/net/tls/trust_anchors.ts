import type { Buffer } from "node:buffer";
import tls from "node:tls";
import { messageOf, StowlineError } from "../../base/errors.ts";
import { type Certificate, decodePem, parseTrustAnchor } from "../x509/certificate.ts";

/** The CAs of a PEM bundle. One unreadable entry does not spoil the rest. */
export function configuredAnchors(caPem: string, caSetting: string): Certificate[] {
  const { anchors, problem = "it has no BEGIN CERTIFICATE block" } = parseEach(decodePem(caPem));
  if (anchors.length > 0) return anchors;
  throw new StowlineError(
    "tls",
    `\`${caSetting}\` holds no usable certificate: ${problem}. Give it the CA's certificate in PEM form.`,
  );
}

/** Needs `--allow-sys`. Read on each dial rather than kept: dials are rare, and idle memory matters more. */
export function defaultAnchors(): Certificate[] {
  const pems = new Set([...tls.rootCertificates, ...optionalStore("system"), ...optionalStore("extra")]);
  return parseEach([...pems].flatMap(decodePem)).anchors;
}

function optionalStore(store: "system" | "extra"): string[] {
  try {
    return tls.getCACertificates(store);
  } catch {
    // A minimal image has no store, and the runtime's own roots still serve.
    return [];
  }
}

function parseEach(ders: readonly Buffer[]): { anchors: Certificate[]; problem?: string } {
  const anchors: Certificate[] = [];
  let problem: string | undefined;
  for (const der of ders) {
    try {
      anchors.push(parseTrustAnchor(der));
    } catch (error) {
      problem = messageOf(error);
    }
  }
  return { anchors, problem };
}
