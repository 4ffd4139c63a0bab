import { isIP, type Socket } from "node:net";
import { connect, type TLSSocket } from "node:tls";
import { errnoOf, messageOf, StowlineError } from "../../base/errors.ts";
import { type AcceptedCertificate, type Trust, verifyServer } from "./certificate_guard.ts";
import { checkKeyPair } from "./certificate_info.ts";
import { TLS_KEY_KINDS } from "../x509/public_key.ts";
import { waitOn } from "../socket_wait.ts";

/** Whom a client trusts, and the certificate that it presents, if any. */
export interface TlsOptions {
  /** Any one suffices. */
  trust: Trust | readonly Trust[];
  alpn?: string[];
  certPem?: string;
  keyPem?: string;
  /** The setting that a refusal names as the place for a CA file; `tunnel.ca_file` by default. */
  caSetting?: string;
}

/** Begins a client's handshake. Write nothing to the socket until `awaitHandshake` has resolved. */
export function startTls(raw: Socket, host: string, { alpn, certPem, keyPem }: TlsOptions): TLSSocket {
  const own = certPem === undefined && keyPem === undefined ? undefined : checkKeyPair(certPem ?? "", keyPem ?? "");
  const socket = connect({
    socket: raw,
    host,
    servername: isIP(host) ? undefined : host,
    ALPNProtocols: alpn,
    cert: own?.certPem,
    key: own?.keyPem,
    // The guard decides, not the runtime.
    rejectUnauthorized: false,
    checkServerIdentity: () => undefined,
  });
  skipRuntimeChainParsing(socket);
  return socket;
}

/**
 * Just before `secureConnect`, the runtime calls `getPeerCertificate` for a check that is not used here. On a chain
 * with junk in it, that throws where nothing can catch it, so any server could end this process.
 */
function skipRuntimeChainParsing(socket: TLSSocket): void {
  Object.defineProperty(socket, "getPeerCertificate", { configurable: true, value: () => ({}) });
  socket.once("secureConnect", () => Reflect.deleteProperty(socket, "getPeerCertificate"));
}

/** Resolves once the server has passed the guard. `label` is what an error calls it. */
export async function awaitHandshake(
  socket: TLSSocket,
  host: string,
  label: string,
  { trust, caSetting = "tunnel.ca_file" }: TlsOptions,
): Promise<AcceptedCertificate> {
  try {
    return await waitOn(socket, "secureConnect", () => verifyServer(socket, host, [trust].flat(), caSetting));
  } catch (cause) {
    if (cause instanceof StowlineError) throw cause;
    if (["ECONNRESET", "EPIPE"].includes(errnoOf(cause) ?? "")) {
      const advice = "Check that it serves TLS on that port, and that no firewall cuts the connection.";
      throw new StowlineError("network", `The connection to ${label} closed during the TLS handshake. ${advice}`, {
        cause,
      });
    }
    const advice = "Check that it serves TLS 1.2 or later on that port, with the key of its certificate, " +
      `and that this key is ${TLS_KEY_KINDS}.`;
    throw new StowlineError("tls", `The TLS handshake with ${label} failed: ${messageOf(cause)}. ${advice}`, { cause });
  }
}
