import { once } from "node:events";
import { type AddressInfo, createServer as createTcpServer, type Server, type Socket } from "node:net";
import { createServer as createTlsServer, type Server as TlsServer, type TLSSocket } from "node:tls";
import { type Address, formatAddress, listenError } from "../../base/text/address.ts";
import { messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import { clientFingerprint } from "../../net/tls/certificate_guard.ts";
import type { KeyPair } from "../../net/tls/certificate_info.ts";
import { GrpcServer, type GrpcServerOptions } from "./grpc_server.ts";
import { LOGIN_TIMEOUT_MS } from "./login_deadline.ts";

/** Where the tunnel's port is, what it presents, and how many connections it holds. */
export interface HubListenerOptions extends GrpcServerOptions {
  readonly address: Address;
  /** Absent for plain-text HTTP/2 behind a TLS proxy. */
  readonly keyPair: KeyPair | undefined;
  readonly maxConnections: number;
  readonly log: Log;
}

/** The tunnel's port. It admits connections, ends their TLS, and hands them to the gRPC server. */
export class HubListener {
  readonly #server: Server;
  readonly #grpc: GrpcServer;
  readonly #sockets = new Set<Socket>();
  #warnedFull = false;

  constructor(private readonly options: HubListenerOptions) {
    const { keyPair } = options;
    const onSocket = (socket: Socket): void => this.#serve(socket);
    // Any client certificate passes the handshake. It is the fingerprint, after the guard, that says who this is.
    const tls = {
      requestCert: true,
      rejectUnauthorized: false,
      ALPNProtocols: ["h2"],
      handshakeTimeout: LOGIN_TIMEOUT_MS,
    };
    this.#server = keyPair
      ? createTlsServer({ ...tls, cert: keyPair.certPem, key: keyPair.keyPem }, onSocket)
      : createTcpServer(onSocket);
    this.#server.on("connection", (socket: Socket) => this.#admit(socket));
    this.#server.on("tlsClientError", (_error: Error, socket: Socket) => socket.destroy());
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
    (this.#server as TlsServer).setSecureContext({ cert: certPem, key: keyPem });
  }

  stopAccepting(): void {
    this.#server.close();
  }

  get connections(): number {
    return this.#sockets.size;
  }

  /** Closes every connection at once. */
  destroy(): void {
    for (const socket of this.#sockets) socket.destroy();
  }

  #admit(socket: Socket): void {
    const { maxConnections, log } = this.options;
    const isFull = this.#sockets.size >= maxConnections;
    if (isFull && !this.#warnedFull) {
      log.warn("refusing tunnels: limits.max_connections is reached", { limit: maxConnections });
    }
    this.#warnedFull = isFull;
    if (isFull) {
      socket.destroy();
      return;
    }
    this.#sockets.add(socket);
    socket.setNoDelay(true).once("close", () => this.#sockets.delete(socket));
  }

  #serve(socket: Socket): void {
    const { log, keyPair, address } = this.options;
    const host = socket.remoteAddress ?? formatAddress(address);
    let fingerprint: string | undefined;
    try {
      fingerprint = keyPair && clientFingerprint(socket as TLSSocket);
    } catch (error) {
      log.warn("refused a client certificate", { address: host, error: messageOf(error) });
      socket.destroy();
      return;
    }
    this.#grpc.serve(socket, { host, fingerprint });
  }
}
