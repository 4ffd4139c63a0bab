import type { Socket } from "node:net";
import { duplexPair } from "node:stream";
import { messageOf, StowlineError } from "../../base/errors.ts";
import { acceptTls } from "./accept.ts";
import { checkKeyPair, describeCertificate, type KeyPair } from "./certificate_info.ts";
import { awaitHandshake, startTls, type TlsOptions } from "./handshake.ts";

// The handshake takes milliseconds. This only bounds a runtime that neither finishes nor fails.
const PROOF_TIMEOUT_MS = 30_000;
const HOST = "localhost";

/**
 * Proves a pair by a real handshake, in memory, between the runtime's server and a client that pins the certificate.
 * Returns the pair in the form that was proved, which is the one to serve.
 */
export async function proveKeyPair({ certPem, keyPem }: KeyPair): Promise<KeyPair> {
  const pair = checkKeyPair(certPem, keyPem);
  const { fingerprint, subject } = describeCertificate(pair.certPem);
  const pinning: TlsOptions = { trust: { kind: "pin", fingerprints: [fingerprint] } };
  const [serverEnd, clientEnd] = duplexPair() as [Socket, Socket];
  const client = startTls(clientEnd, HOST, pinning).on("error", () => {});
  const accepting = acceptTls(serverEnd, { ...pair, timeoutMs: PROOF_TIMEOUT_MS });
  try {
    const [server] = await Promise.all([accepting, awaitHandshake(client, HOST, "this node", pinning)]);
    server.destroy();
    return pair;
  } catch (cause) {
    const message = `The certificate "${subject}" and its key failed a trial handshake. ${messageOf(cause)}`;
    throw new StowlineError("tls", message, { cause });
  } finally {
    client.destroy();
    serverEnd.destroy();
  }
}
