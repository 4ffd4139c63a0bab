// The CAs that a chain may end at.
import type { Buffer } from "node:buffer";
import { join } from "node:path";
import tls from "node:tls";
import { messageOf, StowlineError } from "../../base/errors.ts";
import { type Certificate, parseTrustAnchor } from "../x509/certificate.ts";
import { decodePem } from "../x509/pem.ts";
import { certificatesAsPem } from "../x509/saved_forms.ts";

// Well above a bundle of every public root.
const MAX_STORE_FILE_BYTES = 4_000_000;

/** The CAs of a PEM bundle. One unreadable entry does not spoil the rest. */
export function configuredAnchors(caPem: string, caSetting: string): Certificate[] {
  const { anchors, problem = "it has no BEGIN CERTIFICATE block" } = parseEach(decodePem(caPem));
  if (anchors.length > 0) return anchors;
  throw new StowlineError(
    "tls",
    `\`${caSetting}\` holds no usable certificate: ${problem}. Give it the CA's certificate, as PEM or DER.`,
  );
}

/**
 * The runtime's roots, the system's, and those that OpenSSL's variables name. Needs `--allow-sys`. They are read on
 * each dial rather than kept: dials are rare, and idle memory matters more.
 */
export function defaultAnchors(): Certificate[] {
  const pems = [...tls.rootCertificates, ...runtimeStore("system"), ...runtimeStore("extra"), ...namedStores()];
  return parseEach([...new Set(pems)].flatMap(decodePem)).anchors;
}

function runtimeStore(store: "system" | "extra"): string[] {
  // A minimal image has no store, and the runtime's own roots still serve.
  return orNone(() => tls.getCACertificates(store));
}

/** The runtime does not look in SSL_CERT_DIR, which is a list of folders, and reads SSL_CERT_FILE only as strict PEM. */
function namedStores(): string[] {
  const folders = Deno.env.get("SSL_CERT_DIR")?.split(":") ?? [];
  const inFolders = folders.flatMap((folder) =>
    orNone(() => Array.from(Deno.readDirSync(folder), ({ name }) => join(folder, name)))
  );
  return [Deno.env.get("SSL_CERT_FILE") ?? "", ...inFolders].flatMap((path) => orNone(() => readStoreFile(path)));
}

function readStoreFile(path: string): string[] {
  const { isFile, size } = Deno.statSync(path);
  return isFile && size <= MAX_STORE_FILE_BYTES ? [certificatesAsPem(Deno.readFileSync(path))] : [];
}

function orNone(read: () => string[]): string[] {
  try {
    return read();
  } catch {
    return [];
  }
}

function parseEach(ders: readonly Buffer[]): { anchors: Certificate[]; problem?: string } {
  const anchors: Certificate[] = [];
  let problem: string | undefined;
  for (const der of new Map(ders.map((der) => [der.toString("latin1"), der])).values()) {
    try {
      anchors.push(parseTrustAnchor(der));
    } catch (error) {
      problem = messageOf(error);
    }
  }
  return { anchors, problem };
}
