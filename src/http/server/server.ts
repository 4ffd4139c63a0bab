import { Buffer } from "node:buffer";
import { once } from "node:events";
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import { createServer as createTlsServer, type Server as TlsServer } from "node:https";
import type { AddressInfo, Socket } from "node:net";
import { type Address, listenError } from "../../base/text/address.ts";
import { KIB } from "../../base/bytes/bytes.ts";
import { sleep } from "../../base/time/clock.ts";
import { StowlineError } from "../../base/errors.ts";
import type { HttpDeps, RequestHandler } from "./handler.ts";
import { type Incoming, LightRequest, toRequest } from "./incoming.ts";
import { invalid, plainProblem, type PlainResponse, problemResponse, toProblem } from "./responses.ts";
import { ShortCut, type ShortCutOptions } from "./short_cut.ts";

const BATCH_PATH = "/v1/messages/batch";
const GRACE_MS = 5000;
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
  readonly #scheme: string;
  /** The connections that `node:http` has not been given, and so would not close. */
  readonly #shortCuts = new Set<Socket>();
  #active = 0;
  #stopping = false;
  #whenIdle = (): void => {};

  constructor(
    private readonly api: RequestHandler,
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
      highWaterMark: 256 * KIB,
    };
    const onRequest = (message: IncomingMessage, response: ServerResponse): void =>
      void this.#answer(message, response);
    this.#scheme = certificate ? "https" : "http";
    this.#server = certificate
      ? createTlsServer({
        ...options,
        cert: certificate.certPem,
        key: certificate.keyPem,
        handshakeTimeout: body_timeout,
      }, onRequest)
      : createServer(options, onRequest);
    this.#server.maxConnections = max_connections;
    if (!certificate) this.#addShortCut();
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
    const idle = new AbortController();
    this.#stopping = true;
    this.#whenIdle = () => idle.abort();
    if (this.#active > 0) await sleep(this.deps.clock, GRACE_MS, idle.signal);
    this.#server.close();
    this.#server.closeAllConnections();
    for (const socket of this.#shortCuts) socket.destroy();
  }

  /** Gets between the port and `node:http`. */
  #addShortCut(): void {
    const [serveHttp] = this.#server.listeners("connection") as ((socket: Socket) => void)[];
    const options: ShortCutOptions = {
      clock: this.deps.clock,
      firstRequestMs: this.deps.limits.body_timeout,
      keepAliveMs: KEEP_ALIVE_MS,
      answer: (request, address, write) => {
        this.#active++;
        void this.#send(request, address).then((answer) => {
          write(answer);
          this.#finished();
        });
      },
      handOver: (socket) => {
        this.#shortCuts.delete(socket);
        serveHttp!.call(this.#server, socket);
      },
    };
    this.#server.off("connection", serveHttp!).on("connection", (socket) => {
      this.#shortCuts.add(socket.once("close", () => this.#shortCuts.delete(socket)));
      new ShortCut(socket, options);
    });
  }

  async #send(request: Incoming, address: string): Promise<PlainResponse> {
    try {
      this.#checkRunning();
      return await this.api[request.url === BATCH_PATH ? "sendBatch" : "sendMessage"](request, { address });
    } catch (error) {
      return plainProblem(toProblem(error, this.deps.log));
    }
  }

  #checkRunning(): void {
    if (this.#stopping) throw new StowlineError("unavailable", "The node is shutting down. Try again when it is back.");
  }

  #finished(): void {
    if (--this.#active === 0) this.#whenIdle();
  }

  async #answer(message: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method, url = "", socket } = message;
    const caller = { address: socket.remoteAddress ?? "" };
    this.#active++;
    response.once("close", () => this.#finished());
    try {
      if (method === "POST" && (url.startsWith("/v1/messages?") || url === BATCH_PATH)) {
        const { status, headers, text } = await this.#send(new LightRequest(message), caller.address);
        response.writeHead(status, { ...headers, "content-length": Buffer.byteLength(text) }).end(text);
      } else {
        this.#checkRunning();
        await relay(await this.api.handle(this.#parse(message, response), caller), response);
      }
    } catch (error) {
      if (response.headersSent) response.destroy();
      else await relay(problemResponse(toProblem(error, this.deps.log)), response).catch(() => response.destroy());
    }
    if (!message.complete) this.#discardRest(message);
  }

  #parse(message: IncomingMessage, response: ServerResponse): Request {
    try {
      return toRequest(message, response, this.#scheme);
    } catch {
      throw invalid("The request's method, URL or Host header is not valid.");
    }
  }

  // A client may read its refusal only after it has sent everything. It gets a while for that, and not for ever.
  #discardRest(message: IncomingMessage): void {
    if (message.destroyed) return;
    const cancel = this.deps.clock.after(
      Math.max(GRACE_MS, this.deps.limits.body_timeout),
      () => message.socket.destroy(),
    );
    const done = (): void => {
      cancel();
      message.socket.off("close", done);
    };
    message.socket.once("close", done);
    message.removeAllListeners("readable").once("end", done).on("data", () => {}).resume();
  }
}

/** Writes no faster than the client reads, and stops reading the body if the client goes. */
async function relay({ status, headers, body }: Response, response: ServerResponse): Promise<void> {
  const reader = body?.getReader();
  const stopReading = (): void => void reader?.cancel().catch(() => {});
  if (response.destroyed) return stopReading();
  response.once("close", stopReading).writeHead(status, [...headers].flat());
  for (let next = await reader?.read(); next && !next.done; next = await reader!.read()) {
    if (next.value.length === 0) response.flushHeaders();
    else if (!response.write(next.value) && !response.destroyed) await drained(response);
  }
  response.end();
}

function drained(response: ServerResponse): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      response.off("drain", done).off("close", done);
      resolve();
    };
    response.on("drain", done).on("close", done);
  });
}
