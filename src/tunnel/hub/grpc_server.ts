import {
  createServer,
  type IncomingHttpHeaders,
  type OutgoingHttpHeaders,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from "node:http2";
import type { SocketStream } from "../../net/socket_stream.ts";
import { withoutGoaway } from "../grpc/goaway_filter.ts";
import {
  GRPC_HEADERS,
  GrpcTransport,
  HTTP2_SETTINGS,
  OPEN_PATH,
  prepareSession,
  statusHeaders,
  TIME_HEADER,
} from "../grpc/transport.ts";
import { GRPC, type StreamEnd } from "../transport.ts";
import { type ClientConnection, loginIn, type TunnelServerOptions } from "./tunnel_request.ts";

const MAX_STREAMS_PER_CONNECTION = 128;

interface Connection extends ClientConnection {
  readonly bytes: SocketStream;
  acceptedStreams: number;
}

/** Speaks HTTP/2 and gRPC's headers on the connections that it is handed. It has no port of its own. */
export class GrpcServer {
  readonly #http2 = createServer({ settings: { ...HTTP2_SETTINGS, maxConcurrentStreams: MAX_STREAMS_PER_CONNECTION } });

  constructor(private readonly options: TunnelServerOptions) {
    this.#http2.on("sessionError", () => {});
  }

  /** Takes over a connection whose TLS, if it has any, is complete. */
  serve(accepted: ClientConnection): void {
    const connection = { ...accepted, bytes: withoutGoaway(accepted.socket, "server"), acceptedStreams: 0 };
    this.#http2.once("session", (session: ServerHttp2Session) => {
      prepareSession(session);
      session.on("stream", (stream, headers) => this.#onStream(stream, headers, connection));
    });
    this.#http2.emit("connection", connection.bytes);
  }

  #onStream(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, connection: Connection): void {
    stream.on("error", () => {});
    if (stream.destroyed || stream.closed) return;
    if (!headers["content-type"]?.startsWith("application/grpc")) {
      return stream.resume().respond({ ":status": 415 }, { endStream: true });
    }
    if (!headers[":path"]?.endsWith(OPEN_PATH)) {
      return this.#refuse(stream, { code: GRPC.unimplemented, message: `Call ${OPEN_PATH}.` });
    }
    this.options.onRequest({
      ...connection.client,
      ...loginIn(headers),
      transport: "grpc",
      refuse: (ending) => this.#refuse(stream, ending),
      accept: () => this.#accept(stream, connection),
    });
  }

  #refuse(stream: ServerHttp2Stream, ending: StreamEnd): void {
    stream.resume().respond({ ...this.#responseHeaders(), ...statusHeaders(ending) }, { endStream: true });
  }

  #responseHeaders(): OutgoingHttpHeaders {
    return { ":status": 200, ...GRPC_HEADERS, [TIME_HEADER]: String(this.options.clock.wallMs()) };
  }

  #accept(stream: ServerHttp2Stream, connection: Connection): GrpcTransport {
    const { bytes, deadline } = connection;
    const { maxFrameBytes, clock } = this.options;
    deadline.streamOpened();
    connection.acceptedStreams++;
    const isShared = (): boolean => connection.acceptedStreams > 1;
    const release = (): void => {
      if (!stream.destroyed) stream.close();
      deadline.streamClosed();
    };
    const transport = new GrpcTransport({ stream, connection: bytes, isShared, maxFrameBytes, clock, release });
    stream.respond(this.#responseHeaders(), { waitForTrailers: true });
    stream.once("wantTrailers", () => {
      if (!stream.destroyed) stream.sendTrailers(statusHeaders(transport.ending!));
    });
    stream.once("end", () => {
      // An agent that closes its half has simply finished.
      if (!stream.aborted) transport.ending ??= { code: GRPC.ok, message: "The agent left." };
    });
    return transport;
  }
}
