// Which certificate a hub presents, and which ones it tells its agents to accept.
import { StowlineError } from "../../base/errors.ts";
import { addressOfUrl } from "../../base/text/address.ts";
import type { Config } from "../../config/schema.ts";
import { type NodeCertificate, readProvenKeyPair } from "../../net/tls/certificate_files.ts";
import { describeCertificate } from "../../net/tls/certificate_info.ts";
import type { HubAddress } from "../../peers/enrolment.ts";
import { issueOwnCertificate } from "../../peers/own_certificate.ts";
import type { OwnPeer } from "../../peers/own_peer.ts";

/** The pair from the config's files, or else the hub's own. Undefined behind a TLS proxy, or before it has been issued. */
export function chooseCertificate(
  { tunnel }: Config,
  self: OwnPeer,
  fromFiles: NodeCertificate | undefined,
): NodeCertificate | undefined {
  if (tunnel.plaintext) return undefined;
  const own = self.get().certificate;
  return fromFiles ?? (own && { ...own, ...describeCertificate(own.certPem) });
}

/** Issues the hub's own certificate, if it has no other to present. */
export async function issueIfMissing(config: Config, self: OwnPeer): Promise<void> {
  const { plaintext, cert_file } = config.tunnel;
  if (!plaintext && !cert_file && !self.get().certificate) await issueHubCertificate(config, self, "node");
}

/** The certificate that the hub would present if it started now: proved if it is in files, and issued if need be. */
export async function ensureHubCertificate(config: Config, self: OwnPeer): Promise<NodeCertificate | undefined> {
  await issueIfMissing(config, self);
  return chooseCertificate(config, self, await readProvenKeyPair(config.tunnel, "tunnel"));
}

/** Gives the hub a new certificate of its own, for the hosts of `tunnel.url`. */
export function issueHubCertificate(config: Config, self: OwnPeer, actor: string): Promise<void> {
  const hosts = (config.tunnel.url ?? []).map((url) => addressOfUrl(new URL(url)).host);
  return issueOwnCertificate(self, hosts, actor);
}

/** The URL and the pin that a join token carries. */
export async function hubAddress(config: Config, self: OwnPeer): Promise<HubAddress> {
  const url = config.tunnel.url?.[0];
  if (config.role !== "hub") throw new StowlineError("invalid_request", "Only a hub has agents. Run this on the hub.");
  if (!url) {
    throw new StowlineError("invalid_config", `Set tunnel.url in ${config.path} to the URL that agents should dial.`);
  }
  return { url, fingerprint: (await ensureHubCertificate(config, self))?.fingerprint ?? null };
}

/** The pins beside the served one: those announced by hand and, in a cluster, those that its other hubs serve. */
export function furtherPins(self: OwnPeer, clusterFilePins: readonly string[] | undefined): string[] {
  const { announcedPins = [], certificate } = self.get();
  if (!clusterFilePins) return announcedPins;
  return [...announcedPins, ...certificate ? [certificate.fingerprint] : [], ...clusterFilePins];
}
