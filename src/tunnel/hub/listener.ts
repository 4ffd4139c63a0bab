import { once } from "node:events";
import { type AddressInfo, createServer as createTcpServer, type Server, type Socket } from "node:net";
import { createServer as createTlsServer, type Server as TlsServer, type TLSSocket } from "node:tls";
import { type Address, formatAddress, listenError } from "../../base/text/address.ts";
import { messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import { clientFingerprint } from "../../net/tls/certificate_guard.ts";
import type { KeyPair } from "../../net/tls/certificate_info.ts";
import { peek } from "../../net/socket_peek.ts";
import { socketBelow } from "../../net/socket_stream.ts";
import { GrpcServer } from "./grpc_server.ts";
import { isLoadBalancer, LoadBalancers } from "./load_balancers.ts";
import { LOGIN_TIMEOUT_MS, LoginDeadline } from "./login_deadline.ts";
import type { ClientConnection, ConnectedClient, TunnelServerOptions } from "./tunnel_request.ts";
import type { WebSocketServer } from "./websocket_server.ts";

// How HTTP/2's preface starts, and no request of HTTP/1.1.
const HTTP2_START = "PRI ";

/** Where the tunnel's port is, what it presents, and how many connections it holds. */
export interface HubListenerOptions extends TunnelServerOptions {
  readonly address: Address;
  /** Absent for plain text behind a TLS proxy. */
  readonly keyPair: KeyPair | undefined;
  readonly maxConnections: number;
  readonly log: Log;
  /** The addresses whose connections start with a PROXY header. Asked for each connection. */
  loadBalancers?(): readonly string[];
}

/** The tunnel's port. It admits connections, ends their TLS, and hands each to the server of its transport. */
export class HubListener {
  readonly #server: Server = createTcpServer((socket) => void this.#admit(socket));
  /** It never listens: it is handed connections, once a PROXY header has been taken off. */
  readonly #tls: TlsServer | undefined;
  readonly #grpc: GrpcServer;
  readonly #balancers: LoadBalancers;
  /** Each TCP connection, with the address of its client. */
  readonly #sockets = new Map<Socket, string>();
  #webSocket: Promise<WebSocketServer> | undefined;
  #warnedFull = false;

  constructor(private readonly options: HubListenerOptions) {
    const { keyPair, clock, log } = options;
    // Any client certificate passes the handshake. It is the fingerprint, after the guard, that says who this is.
    const tls = {
      requestCert: true,
      rejectUnauthorized: false,
      ALPNProtocols: ["h2", "http/1.1"],
      handshakeTimeout: LOGIN_TIMEOUT_MS,
    };
    this.#tls = keyPair && createTlsServer({ ...tls, cert: keyPair.certPem, key: keyPair.keyPem });
    this.#tls?.on("secureConnection", (socket) => this.#onSecure(socket));
    this.#tls?.on("tlsClientError", (_error, socket) => socket.destroy());
    this.#balancers = new LoadBalancers(clock, log);
    this.#grpc = new GrpcServer(options);
  }

  /** Opens the port, and returns the address that it got. */
  async listen(): Promise<Address> {
    const { address, log } = this.options;
    // A whole fleet dials at once after a restart.
    await once(this.#server.listen({ ...address, backlog: 4096 }), "listening").catch((error) => {
      throw listenError(error, address, "tunnel.listen");
    });
    this.#server.on("error", (error) => log.error("the tunnel's port failed to accept", { error: error.message }));
    return { host: address.host, port: (this.#server.address() as AddressInfo).port };
  }

  /** Serves another pair from now on. Connections that are open keep the old one. */
  setKeyPair({ certPem, keyPem }: KeyPair): void {
    this.#tls?.setSecureContext({ cert: certPem, key: keyPem });
  }

  stopAccepting(): void {
    this.#server.close();
  }

  get connections(): number {
    return this.#sockets.size;
  }

  /** Closes every connection at once. */
  destroy(): void {
    for (const socket of this.#sockets.keys()) socket.destroy();
  }

  async #admit(socket: Socket): Promise<void> {
    const { maxConnections, log, address, loadBalancers } = this.options;
    const isFull = this.#sockets.size >= maxConnections;
    if (isFull && !this.#warnedFull) {
      log.warn("refusing tunnels: limits.max_connections is reached", { limit: maxConnections });
    }
    this.#warnedFull = isFull;
    if (isFull) {
      socket.destroy();
      return;
    }
    const remote = socket.remoteAddress ?? formatAddress(address);
    this.#sockets.set(socket, remote);
    socket.setNoDelay(true).on("error", () => {}).once("close", () => this.#sockets.delete(socket));
    const isBalanced = isLoadBalancer(remote, loadBalancers?.() ?? []);
    const host = isBalanced ? await this.#balancers.clientOf(socket, remote) : remote;
    if (host === undefined || socket.destroyed) return;
    this.#sockets.set(socket, host);
    if (this.#tls) this.#tls.emit("connection", socket);
    else this.#serve(socket, { host, fingerprint: undefined });
  }

  #onSecure(socket: TLSSocket): void {
    const host = this.#sockets.get(socketBelow(socket)!) ?? formatAddress(this.options.address);
    let fingerprint: string | undefined;
    socket.on("error", () => {});
    try {
      fingerprint = clientFingerprint(socket);
    } catch (error) {
      this.options.log.warn("refused a client certificate", { address: host, error: messageOf(error) });
      socket.destroy();
      return;
    }
    this.#serve(socket, { host, fingerprint });
  }

  #serve(socket: Socket, client: ConnectedClient): void {
    const connection = { socket, client, deadline: new LoginDeadline(socket, this.options.clock) };
    if ((socket as TLSSocket).alpnProtocol === "h2") this.#grpc.serve(connection);
    else this.#serveByFirstBytes(connection).catch(() => socket.destroy());
  }

  async #serveByFirstBytes(connection: ClientConnection): Promise<void> {
    const isHttp2 = await peek(connection.socket, (start) => {
      if (start.length < HTTP2_START.length) return undefined;
      return { value: start.toString("latin1", 0, HTTP2_START.length) === HTTP2_START, usedBytes: 0 };
    });
    if (isHttp2) return this.#grpc.serve(connection);
    this.#webSocket ??= import("./websocket_server.ts").then(({ WebSocketServer }) =>
      new WebSocketServer(this.options)
    );
    (await this.#webSocket).serve(connection);
  }
}
