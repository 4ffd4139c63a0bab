// Which certificate a node presents, and what an agent trusts.
import { addressOfUrl } from "../base/text/address.ts";
import { messageOf, StowlineError } from "../base/errors.ts";
import { readTextFile } from "../base/text/text.ts";
import type { Config } from "../config/schema.ts";
import type { HubAddress } from "../peers/enrolment.ts";
import type { OwnPeer } from "../peers/own_peer.ts";
import type { Trust } from "../net/tls/certificate_guard.ts";
import { checkKeyPair, describeCertificate } from "../net/tls/certificate_info.ts";
import type { AgentCredentials } from "../tunnel/agent/dial.ts";

export interface NodeCertificate {
  readonly certPem: string;
  readonly keyPem: string;
  readonly fingerprint: string;
  readonly expiresAt: number;
}

/** The pair that `[api]` or `[tunnel]` names, if it names one. */
export function certificateFromFiles(config: Config, section: "api" | "tunnel"): NodeCertificate | undefined {
  const { cert_file, key_file } = config[section];
  if (!cert_file || !key_file) return undefined;
  const [certPem, keyPem] = [
    readSetting(cert_file, `${section}.cert_file`),
    readSetting(key_file, `${section}.key_file`),
  ];
  try {
    checkKeyPair(certPem, keyPem);
    return { certPem, keyPem, ...describeCertificate(certPem) };
  } catch (cause) {
    throw new StowlineError("invalid_config", `${cert_file} and ${key_file} cannot be used. ${messageOf(cause)}`, {
      cause,
    });
  }
}

/** From the files in the config, or else the hub's own. Undefined behind a TLS proxy, or before it has been issued. */
export function hubCertificate(config: Config, self: OwnPeer): NodeCertificate | undefined {
  if (config.tunnel.plaintext) return undefined;
  const own = self.get().certificate;
  return certificateFromFiles(config, "tunnel") ?? (own && { ...own, ...describeCertificate(own.certPem) });
}

export async function ensureHubCertificate(config: Config, self: OwnPeer): Promise<NodeCertificate | undefined> {
  if (!config.tunnel.plaintext && !hubCertificate(config, self)) await issueHubCertificate(config, self, "node");
  return hubCertificate(config, self);
}

/** Issues the first certificate, or a successor that the current one signs, which agents that pinned it accept. */
export async function issueHubCertificate(config: Config, self: OwnPeer, actor: string): Promise<void> {
  const { issueCertificate } = await import("../crypto/certificates.ts");
  const previous = self.get().certificate;
  const hosts = (config.tunnel.url ?? []).map((url) => addressOfUrl(new URL(url)).host);
  const certificate = await issueCertificate([...new Set([...hosts, "localhost", "127.0.0.1"])], previous);
  // If another process was quicker, its certificate may already be in a join token.
  await self.update(
    "certificate",
    actor,
    (now) => now.certificate?.fingerprint === previous?.fingerprint ? { ...now, certificate } : now,
  );
}

export async function hubAddress(config: Config, self: OwnPeer): Promise<HubAddress> {
  const url = config.tunnel.url?.[0];
  if (config.role !== "hub") throw new StowlineError("invalid_request", "Only a hub has agents. Run this on the hub.");
  if (!url) {
    throw new StowlineError("invalid_config", `Set tunnel.url in ${config.path} to the URL that agents should dial.`);
  }
  return { url, fingerprint: (await ensureHubCertificate(config, self))?.fingerprint ?? null };
}

export function agentCredentials(config: Config, self: OwnPeer): AgentCredentials {
  const { ca_file, token_file } = config.tunnel;
  const { pins = [], token } = self.get();
  const trust: Trust[] = [];
  if (pins.length > 0) trust.push({ kind: "pin", fingerprints: pins });
  if (ca_file || pins.length === 0) {
    trust.push({ kind: "ca", caPem: ca_file && readSetting(ca_file, "tunnel.ca_file") });
  }
  const { certPem, keyPem } = certificateFromFiles(config, "tunnel") ?? {};
  return { trust, certPem, keyPem, token: token_file ? readSetting(token_file, "tunnel.token_file").trim() : token };
}

function readSetting(path: string, setting: string): string {
  return readTextFile(path, "invalid_config", `Put it there, or correct ${setting}.`);
}
