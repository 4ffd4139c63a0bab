// The config's certificate files, for the parts of the node that present or show them.
import type { Config } from "../config/schema.ts";
import { type NodeCertificate, readKeyPair, readProvenKeyPair } from "../net/tls/certificate_files.ts";

/** The pair that `[api]` or `[tunnel]` names, if it names one, to show. */
export function certificateFromFiles(config: Config, section: "api" | "tunnel"): NodeCertificate | undefined {
  return readKeyPair(config[section], section);
}

/** The same pair once it has passed a real handshake, to serve. */
export function provenCertificate(config: Config, section: "api" | "tunnel"): Promise<NodeCertificate | undefined> {
  return readProvenKeyPair(config[section], section);
}
