import type { OwnPeer } from "./own_peer.ts";

/** Issues a hub's first certificate, or a successor that the current one signs, which agents that pinned it accept. */
export async function issueOwnCertificate(self: OwnPeer, hosts: readonly string[], actor: string): Promise<void> {
  const { issueCertificate } = await import("../crypto/certificates.ts");
  const previous = self.get().certificate;
  const certificate = await issueCertificate([...new Set([...hosts, "localhost", "127.0.0.1"])], previous);
  // If another process was quicker, its certificate may already be in a join token.
  await self.update(
    "certificate",
    actor,
    (now) => now.certificate?.fingerprint === previous?.fingerprint ? { ...now, certificate } : now,
  );
}
