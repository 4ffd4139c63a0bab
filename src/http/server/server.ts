import { once } from "node:events";
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import { createServer as createTlsServer, type Server as TlsServer } from "node:https";
import type { AddressInfo, Socket } from "node:net";
import { KIB } from "../../base/bytes/bytes.ts";
import { type Address, listenError } from "../../base/text/address.ts";
import { READ_AHEAD_BYTES } from "./body.ts";
import { ArrivingBody } from "./body_source.ts";
import { type ConnectionOptions, HttpConnection } from "./connection.ts";
import { Dispatcher } from "./dispatcher.ts";
import type { HttpDeps, RequestHandler } from "./handler.ts";
import { takeParser } from "./parser_input.ts";
import { PlainSends } from "./plain_send.ts";
import { ShortCut, type ShortCutOptions } from "./short_cut.ts";

// Longer than clients keep an idle connection, so that none sends on one just as it is closed.
const KEEP_ALIVE_MS = 620_000;

/** The certificate and key with which the API serves HTTPS. */
export interface ApiCertificate {
  readonly certPem: string;
  readonly keyPem: string;
}

/**
 * The API's port. It is `node:http` and not `Deno.serve`, which in 2.9.6 reads a chunked upload into memory as fast as it
 * comes, and can neither limit connections nor time out their headers.
 */
export class ApiServer {
  readonly #server: Server;
  readonly #dispatcher: Dispatcher;
  readonly #connections = new WeakMap<Socket, HttpConnection>();
  /** The connections that `node:http` has not been given, and so would not close. */
  readonly #shortCuts = new Set<Socket>();
  /** How many pipelined requests wait for their turn, on all connections. */
  #queued = 0;

  constructor(
    api: RequestHandler,
    certificate: ApiCertificate | undefined,
    private readonly deps: HttpDeps,
  ) {
    const { body_timeout, max_metadata_bytes, max_connections } = deps.limits;
    const options = {
      headersTimeout: body_timeout,
      connectionsCheckingInterval: Math.ceil(body_timeout / 2),
      // A body has its own, gentler limit, and a stream has none.
      requestTimeout: 0,
      keepAliveTimeout: KEEP_ALIVE_MS,
      maxHeaderSize: 64 * KIB + 2 * max_metadata_bytes,
      highWaterMark: READ_AHEAD_BYTES,
      // `checkHead` refuses such a request, in its turn and with the reason.
      requireHostHeader: false,
    };
    const tls = certificate && { cert: certificate.certPem, key: certificate.keyPem, handshakeTimeout: body_timeout };
    this.#dispatcher = new Dispatcher(api, tls ? "https" : "http", deps);
    this.#server = tls ? createTlsServer({ ...options, ...tls, allowHalfOpen: true }) : createServer(options);
    this.#server.maxConnections = max_connections;
    // Headers beyond the count would be dropped in silence. Their size is what bounds them.
    this.#server.maxHeadersCount = 0;
    // Without this, a client that closes its own half after sending would have its message stored and get no answer.
    Object.assign(this.#server, { httpAllowHalfOpen: true });
    this.#server
      .on("request", (message, response) => this.#receive(message, response, false))
      .on("checkContinue", (message, response) => this.#receive(message, response, true))
      .on("clientError", (error, socket) => this.#fail(socket as Socket, error));
    const event = certificate ? "secureConnection" : "connection";
    const [listener] = this.#server.listeners(event) as ((socket: Socket) => void)[];
    const serve = (socket: Socket): void => this.#serve(socket, listener!.bind(this.#server));
    this.#server.off(event, listener!).on(event, certificate ? serve : this.#shortCutBefore(serve));
  }

  /** Opens the port, and returns the address with the port number that it got. */
  async listen(address: Address): Promise<Address> {
    await once(this.#server.listen({ ...address, backlog: 4096 }), "listening").catch((error) => {
      throw listenError(error, address, "api.listen");
    });
    this.#server.on(
      "error",
      ({ message }) => this.deps.log.error("the API's port failed to accept", { error: message }),
    );
    return { host: address.host, port: (this.#server.address() as AddressInfo).port };
  }

  /** Serves new connections with this certificate. Those that are open keep the old one. */
  changeCertificate({ certPem, keyPem }: ApiCertificate): void {
    (this.#server as TlsServer).setSecureContext({ cert: certPem, key: keyPem });
  }

  /** Closes the port, after letting the requests under way finish for a few seconds. */
  async stop(): Promise<void> {
    await this.#dispatcher.stop();
    this.#server.close();
    this.#server.closeAllConnections();
    for (const socket of this.#shortCuts) socket.destroy();
  }

  /** Gets between the port and `node:http`. */
  #shortCutBefore(serve: (socket: Socket) => void): (socket: Socket) => void {
    const options: ShortCutOptions = {
      clock: this.deps.clock,
      sends: new PlainSends(),
      begun: new Set(),
      firstRequestMs: this.deps.limits.body_timeout,
      keepAliveMs: KEEP_ALIVE_MS,
      answer: (request, address, write) => this.#dispatcher.answerWhole(request, address, write),
      handOver: (socket) => {
        this.#shortCuts.delete(socket);
        serve(socket);
      },
    };
    return (socket) => {
      this.#shortCuts.add(socket.once("close", () => this.#shortCuts.delete(socket)));
      new ShortCut(socket, options);
    };
  }

  #receive(message: IncomingMessage, response: ServerResponse, expectsContinue: boolean): void {
    const connection = this.#connections.get(message.socket)!;
    const body = new ArrivingBody(message, response, expectsContinue, this.deps.clock);
    const isBeyondLimit = connection.isBusy && this.#queued >= this.deps.limits.max_requests;
    connection.add({ message, response, body, isBeyondLimit });
  }

  /** A socket whose TLS handshake fails has no connection yet. */
  #fail(socket: Socket, error: Error): void {
    const connection = this.#connections.get(socket);
    if (connection) connection.fail(error);
    else socket.destroy();
  }

  #serve(socket: Socket, serveHttp: (socket: Socket) => void): void {
    const options: ConnectionOptions = {
      clock: this.deps.clock,
      parse: takeParser(socket, serveHttp),
      answer: (exchange) => this.#dispatcher.answer(exchange),
      onQueued: (change) => {
        this.#queued += change;
      },
    };
    this.#connections.set(socket, new HttpConnection(socket, options));
  }
}
