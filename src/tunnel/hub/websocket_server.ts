// The hub's half of the WebSocket handshake. It is loaded only when the first client speaks HTTP/1.1.
import { Buffer } from "node:buffer";
import { createServer, type IncomingMessage, type OutgoingHttpHeaders, STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
import { WebSocketServer as Upgrader } from "ws";
import { SocketStream } from "../../net/socket_stream.ts";
import { OPEN_PATH, statusHeaders, TIME_HEADER } from "../grpc/transport.ts";
import { GRPC, type StreamEnd } from "../transport.ts";
import { SUBPROTOCOL, WEBSOCKET_SETTINGS, WebSocketTransport } from "../websocket/transport.ts";
import { type ClientConnection, loginIn, type TunnelServerOptions } from "./tunnel_request.ts";

const HTTP_STATUSES = new Map<number | undefined, number>([
  [GRPC.unauthenticated, 401],
  [GRPC.permissionDenied, 403],
  [GRPC.unimplemented, 404],
]);

/** Speaks HTTP/1.1 up to the upgrade, on the connections that it is handed. It has no port of its own. */
export class WebSocketServer {
  readonly #http = createServer();
  readonly #connections = new WeakMap<Duplex, ClientConnection>();

  constructor(private readonly options: TunnelServerOptions) {
    this.#http.on("request", (_request, response) => {
      response.writeHead(426, { upgrade: "websocket", connection: "close", "content-type": "text/plain" });
      response.end("This is the tunnel port of a Stowline hub. It speaks gRPC and WebSocket.\n");
    });
    this.#http.on("upgrade", (request, stream, head) => this.#onUpgrade(request, stream as SocketStream, head));
  }

  /** Takes over a connection whose TLS, if it has any, is complete. */
  serve(connection: ClientConnection): void {
    const stream = new SocketStream(connection.socket);
    this.#connections.set(stream, connection);
    this.#http.emit("connection", stream);
  }

  #onUpgrade(request: IncomingMessage, stream: SocketStream, head: Buffer): void {
    const { client, deadline } = this.#connections.get(stream)!;
    const { maxFrameBytes, clock, onRequest } = this.options;
    if (!request.url?.split("?")[0]?.endsWith(OPEN_PATH)) {
      return this.#refuse(stream, { code: GRPC.unimplemented, message: `Open ${OPEN_PATH}.` });
    }
    // One for each connection, so that the login can be decided between its check of the request and its answer.
    const upgrader = new Upgrader({
      ...WEBSOCKET_SETTINGS,
      noServer: true,
      clientTracking: false,
      handleProtocols: (offered) => offered.has(SUBPROTOCOL) && SUBPROTOCOL,
      verifyClient: (_info, proceed) =>
        onRequest({
          ...client,
          ...loginIn(request.headers),
          transport: "websocket",
          refuse: (ending) => this.#refuse(stream, ending),
          accept: () => {
            deadline.streamOpened();
            proceed(true);
            return transport!;
          },
        }),
    });
    let transport: WebSocketTransport | undefined;
    upgrader.on("headers", (headers) => headers.push(`${TIME_HEADER}: ${clock.wallMs()}`));
    // The library would drop such a connection in `proceed`, and never call back.
    if (!stream.readable || !stream.writable) return;
    upgrader.handleUpgrade(request, stream, head, (webSocket) => {
      transport = new WebSocketTransport({ webSocket, connection: stream, maxFrameBytes, clock });
    });
  }

  #refuse(stream: SocketStream, ending: StreamEnd): void {
    const status = HTTP_STATUSES.get(ending.code) ?? 503;
    const headers: OutgoingHttpHeaders = { ...statusHeaders(ending), connection: "close", "content-length": 0 };
    if (status === 401) headers["www-authenticate"] = "Bearer";
    const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
    stream.resume().end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${lines.join("")}\r\n`);
  }
}
