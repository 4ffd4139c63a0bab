import type { Socket } from "node:net";
import { createServer, type TLSSocket } from "node:tls";
import { messageOf, StowlineError } from "../../base/errors.ts";
import { formatDuration } from "../../base/text/units.ts";
import { verifyClient } from "./certificate_guard.ts";
import type { KeyPair } from "./certificate_info.ts";

/** What a listener presents, as `proveKeyPair` returned it, and what it demands of a client. */
export interface AcceptOptions extends KeyPair {
  /** With it, a client must present a certificate from one of these CAs. */
  readonly caPem?: string;
  /** The setting that a refusal names as the place for a CA file; `ca_file` by default. */
  readonly caSetting?: string;
  readonly timeoutMs: number;
}

/** Serves TLS on an accepted connection. Resolves once the client has passed the guard, and otherwise closes it. */
export async function acceptTls(raw: Socket, options: AcceptOptions): Promise<TLSSocket> {
  const { certPem, keyPem, caPem, caSetting = "ca_file", timeoutMs } = options;
  const { promise: accepted, resolve, reject } = Promise.withResolvers<TLSSocket>();
  const fail = (reason: string): void =>
    reject(
      new StowlineError("tls", `The TLS handshake failed: ${reason}. Check that the client uses TLS 1.2 or later.`),
    );
  const onSecure = (socket: TLSSocket): void => {
    socket.on("error", () => {});
    try {
      if (caPem !== undefined) verifyClient(socket, caPem, caSetting);
      resolve(socket);
    } catch (error) {
      reject(error);
      socket.destroy();
    }
  };
  const timer = setTimeout(() => fail(`it took over ${formatDuration(timeoutMs)}`), timeoutMs);
  raw.on("error", () => {}).once("close", () => fail("the client closed the connection"));
  try {
    // The guard decides, not the runtime. This server never listens: it only drives one handshake.
    createServer({ cert: certPem, key: keyPem, requestCert: caPem !== undefined, rejectUnauthorized: false }, onSecure)
      .on("tlsClientError", (error: Error, socket: TLSSocket) => {
        fail(messageOf(error));
        socket.destroy();
      })
      .emit("connection", raw);
    return await accepted;
  } catch (error) {
    raw.destroy();
    throw error;
  } finally {
    clearTimeout(timer);
  }
}
