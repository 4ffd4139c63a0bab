import { once } from "node:events";
import {
  createServer as createHttp2Server,
  type IncomingHttpHeaders,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from "node:http2";
import { type AddressInfo, createServer as createTcpServer, type Server, type Socket } from "node:net";
import { createServer as createTlsServer, type Server as TlsServer, type TLSSocket } from "node:tls";
import { type Address, formatAddress, listenError } from "../../base/text/address.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { Log } from "../../base/log.ts";
import { bearerToken } from "../../peers/peer.ts";
import { clientFingerprint } from "../../net/tls/certificate_guard.ts";
import { withoutGoaway } from "../grpc/goaway_filter.ts";
import {
  GRPC_HEADERS,
  GrpcTransport,
  HTTP2_SETTINGS,
  INSTANCE_HEADER,
  OPEN_PATH,
  prepareSession,
  PROBE_HEADER,
  statusHeaders,
  TIME_HEADER,
} from "../grpc/transport.ts";
import { GRPC, type StreamEnd } from "../transport.ts";

// A connection without a logged-in stream is dropped after this long, whatever it is sending.
const LOGIN_TIMEOUT_MS = 10_000;
const MAX_STREAMS_PER_CONNECTION = 128;

export interface KeyPair {
  readonly certPem: string;
  readonly keyPem: string;
}

/** An agent's request to open the tunnel. */
export interface TunnelRequest {
  readonly token: string | undefined;
  /** Of its client certificate. */
  readonly fingerprint: string | undefined;
  readonly instance: string | undefined;
  readonly host: string;
  /** It only wants to know whether its login would be accepted. */
  readonly isProbe: boolean;
  /** Answers with a status, and opens no tunnel. */
  refuse(ending: StreamEnd): void;
  accept(): GrpcTransport;
}

export interface HubListenerOptions {
  readonly address: Address;
  /** Absent for plain-text HTTP/2 behind a TLS proxy. */
  readonly keyPair: KeyPair | undefined;
  readonly maxConnections: number;
  readonly maxFrameBytes: number;
  readonly clock: Clock;
  readonly log: Log;
  onCall(call: TunnelRequest): void;
}

/** The tunnel's port: TLS, HTTP/2 and gRPC's headers. */
export class HubListener {
  readonly #server: Server;
  readonly #http2 = createHttp2Server({
    settings: { ...HTTP2_SETTINGS, maxConcurrentStreams: MAX_STREAMS_PER_CONNECTION },
  });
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
    this.#http2.on("sessionError", () => {});
  }

  async listen(): Promise<Address> {
    const { address, log } = this.options;
    // A whole fleet dials at once after a restart.
    await once(this.#server.listen({ ...address, backlog: 4096 }), "listening").catch((error) => {
      throw listenError(error, address, "tunnel.listen");
    });
    this.#server.on("error", (error) => log.error("the tunnel's port failed to accept", { error: error.message }));
    return { host: address.host, port: (this.#server.address() as AddressInfo).port };
  }

  /** Connections that are open keep the old one. */
  setKeyPair({ certPem, keyPem }: KeyPair): void {
    (this.#server as TlsServer).setSecureContext({ cert: certPem, key: keyPem });
  }

  stopAccepting(): void {
    this.#server.close();
  }

  get connections(): number {
    return this.#sockets.size;
  }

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
    if (isFull) return void socket.destroy();
    this.#sockets.add(socket);
    socket.setNoDelay(true).once("close", () => this.#sockets.delete(socket));
  }

  #serve(socket: Socket): void {
    const { clock, log, keyPair } = this.options;
    let fingerprint: string | undefined;
    try {
      fingerprint = keyPair && clientFingerprint(socket as TLSSocket);
    } catch (error) {
      log.warn("refused a client certificate", { address: socket.remoteAddress, error: (error as Error).message });
      return void socket.destroy();
    }
    let streams = 0;
    const dropIfUnused = (): () => void => clock.after(LOGIN_TIMEOUT_MS, () => streams > 0 || socket.destroy());
    let cancelDrop = dropIfUnused();
    socket.once("close", () => cancelDrop());
    const count = (change: number): void => {
      streams += change;
      cancelDrop();
      if (streams === 0 && !socket.destroyed) cancelDrop = dropIfUnused();
    };
    this.#http2.once("session", (session: ServerHttp2Session) => {
      prepareSession(session);
      session.on("stream", (stream, headers) => this.#onStream(stream, headers, socket, fingerprint, count));
    });
    this.#http2.emit("connection", withoutGoaway(socket, "server"));
  }

  #onStream(
    stream: ServerHttp2Stream,
    headers: IncomingHttpHeaders,
    socket: Socket,
    fingerprint: string | undefined,
    count: (change: number) => void,
  ): void {
    const { maxFrameBytes, clock, onCall } = this.options;
    stream.on("error", () => {});
    if (stream.destroyed || stream.closed) return;
    const refuse = (ending: StreamEnd): void => {
      const answer = {
        ":status": 200,
        ...GRPC_HEADERS,
        ...statusHeaders(ending),
        [TIME_HEADER]: String(clock.wallMs()),
      };
      stream.resume().respond(answer, { endStream: true });
    };
    if (!headers["content-type"]?.startsWith("application/grpc")) {
      return stream.resume().respond({ ":status": 415 }, { endStream: true });
    }
    if (!headers[":path"]?.endsWith(OPEN_PATH)) {
      return refuse({ code: GRPC.unimplemented, message: `Call ${OPEN_PATH}.` });
    }

    const accept = (): GrpcTransport => {
      count(1);
      const release = (): void => {
        if (!stream.destroyed) stream.close();
        count(-1);
      };
      const transport = new GrpcTransport({ stream, socket, maxFrameBytes, clock, release });
      stream.respond({ ":status": 200, ...GRPC_HEADERS }, { waitForTrailers: true });
      stream.once("wantTrailers", () => stream.destroyed || stream.sendTrailers(statusHeaders(transport.ending!)));
      // An agent that closes its half has simply finished.
      stream.once(
        "end",
        () => transport.ending ??= stream.aborted ? undefined : { code: GRPC.ok, message: "The agent left." },
      );
      return transport;
    };
    const token = bearerToken(headers.authorization);
    const instance = headers[INSTANCE_HEADER]?.toString();
    onCall({
      token,
      fingerprint,
      instance,
      isProbe: PROBE_HEADER in headers,
      host: socket.remoteAddress ?? formatAddress(this.options.address),
      refuse,
      accept,
    });
  }
}
