// The files that a setting names. `setting` is its name, for the error.
import { messageOf, StowlineError } from "../../base/errors.ts";
import { readSmallFile } from "../../base/text/text.ts";
import { certificatesAsPem, keyAsPem } from "../x509/saved_forms.ts";
import { checkKeyPair, describeCertificate, type KeyPair } from "./certificate_info.ts";
import { proveKeyPair } from "./key_pair.ts";
import { configuredAnchors } from "./trust_anchors.ts";

/** A pair that a node presents. `expiresAt` is in epoch milliseconds. */
export interface NodeCertificate extends KeyPair {
  readonly fingerprint: string;
  readonly expiresAt: number;
}

/** A section of the config that may name a pair. */
export interface KeyPairPaths {
  readonly cert_file?: string;
  readonly key_file?: string;
}

/** The certificates in a file, as PEM, however it was saved. */
export function readCertificateFile(path: string, setting: string): string {
  return readAs(certificatesAsPem, path, setting);
}

/** The same for CAs. It throws if none of them can be used. */
export function readCaFile(path: string, setting: string): string {
  const caPem = readCertificateFile(path, setting);
  configuredAnchors(caPem, setting);
  return caPem;
}

/** The private key in a file, as PEM, however it was saved. */
export function readKeyFile(path: string, setting: string): string {
  return readAs(keyAsPem, path, setting);
}

/** The pair that a section names, if it names one. It is checked, but not proved: enough to show it, not to serve it. */
export function readKeyPair(paths: KeyPairPaths, section: string): NodeCertificate | undefined {
  if (!paths.cert_file || !paths.key_file) return undefined;
  const certPem = readCertificateFile(paths.cert_file, `${section}.cert_file`);
  const keyPem = readKeyFile(paths.key_file, `${section}.key_file`);
  try {
    const pair = checkKeyPair(certPem, keyPem);
    return { ...pair, ...describeCertificate(pair.certPem) };
  } catch (cause) {
    throw unusable(paths, cause);
  }
}

/** The same, once it has passed a real handshake. Nothing else is served, or announced to agents. */
export async function readProvenKeyPair(paths: KeyPairPaths, section: string): Promise<NodeCertificate | undefined> {
  const certificate = readKeyPair(paths, section);
  try {
    return certificate && { ...certificate, ...await proveKeyPair(certificate) };
  } catch (cause) {
    throw unusable(paths, cause);
  }
}

function readAs(convert: (bytes: Uint8Array, path: string) => string, path: string, setting: string): string {
  const bytes = readSmallFile(path, "invalid_config", `Put it there, or correct ${setting}.`);
  try {
    return convert(bytes, path);
  } catch (cause) {
    throw new StowlineError("invalid_config", `${setting} cannot be used. ${messageOf(cause)}`, { cause });
  }
}

function unusable({ cert_file, key_file }: KeyPairPaths, cause: unknown): StowlineError {
  const message = `${cert_file} and ${key_file} cannot be used. ${messageOf(cause)}`;
  return new StowlineError("invalid_config", message, { cause });
}
