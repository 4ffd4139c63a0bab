import type { Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import { type ConnectionOptions, credsAuthenticator, type NatsConnection } from "@nats-io/nats-core";
import { NatsConnectionImpl, setTransportFactory } from "@nats-io/nats-core/internal";
import { NodeTransport } from "@nats-io/transport-node/lib/node_transport.js";
import { utf8 } from "../../../base/bytes/bytes.ts";
import { canonicalHost } from "../../../net/address.ts";
import { dial } from "../../../net/dial.ts";
import { awaitHandshake, startTls, type TlsOptions } from "../../../net/tls/handshake.ts";
import type { NatsLogin } from "../options.ts";

const CONNECT_TIMEOUT_MS = 4000;
const PING_EVERY_MS = 4000;

/** The official transport, with the certificate guard in place of the runtime's check. */
class GuardedTransport extends NodeTransport {
  #host = "";

  override async dial({ hostname, port }: { hostname: string; port: number }): Promise<Socket> {
    this.#host = canonicalHost(hostname);
    return (await dial({ host: hostname, port, timeoutMs: CONNECT_TIMEOUT_MS })).socket;
  }

  /** The client logs in only after this has resolved. */
  override async startTLS(): Promise<TLSSocket> {
    const { guard = { trust: { kind: "ca" }, caSetting: "cluster.ca_file" } } = this.options as { guard?: TlsOptions };
    const socket = startTls(this.socket, this.#host, guard).on("error", () => {});
    try {
      await awaitHandshake(socket, this.#host, `NATS at ${this.#host}`, guard);
      return socket;
    } catch (error) {
      socket.destroy();
      throw error;
    }
  }
}

/** One connection to one server. It does not reconnect, and never dials an address that a server advertises. */
export function connectTo(server: string, login: NatsLogin): Promise<NatsConnection> {
  const { protocol, hostname, port } = new URL(server);
  const options: ConnectionOptions & { guard?: TlsOptions } = {
    servers: `${hostname}:${port || 4222}`,
    name: "stowline",
    reconnect: false,
    ignoreClusterUpdates: true,
    noAsyncTraces: true,
    timeout: CONNECT_TIMEOUT_MS,
    pingInterval: PING_EVERY_MS,
    maxPingOut: 3,
    user: login.user,
    pass: login.password,
    token: login.token,
    guard: login.tls,
    // With this, the client refuses a server that offers no TLS.
    ...protocol === "tls:" ? { tls: {} } : {},
    ...login.credentials ? { authenticator: credsAuthenticator(utf8(login.credentials)) } : {},
  };
  setTransportFactory({ factory: () => new GuardedTransport() });
  return NatsConnectionImpl.connect(options);
}
