import { createServer, type IncomingHttpHeaders, type ServerHttp2Session, type ServerHttp2Stream } from "node:http2";
import type { Socket } from "node:net";
import type { Clock } from "../../base/time/clock.ts";
import { bearerToken } from "../../peers/peer.ts";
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
import { LoginDeadline } from "./login_deadline.ts";
import type { ConnectedClient, TunnelRequest } from "./tunnel_request.ts";

const MAX_STREAMS_PER_CONNECTION = 128;

/** Where a `GrpcServer` hands its requests, and the largest frame that it reads. */
export interface GrpcServerOptions {
  readonly maxFrameBytes: number;
  readonly clock: Clock;
  onRequest(request: TunnelRequest): void;
}

interface Connection {
  readonly socket: Socket;
  readonly client: ConnectedClient;
  readonly deadline: LoginDeadline;
}

/** Speaks HTTP/2 and gRPC's headers on the connections that it is handed. It has no port of its own. */
export class GrpcServer {
  readonly #http2 = createServer({ settings: { ...HTTP2_SETTINGS, maxConcurrentStreams: MAX_STREAMS_PER_CONNECTION } });

  constructor(private readonly options: GrpcServerOptions) {
    this.#http2.on("sessionError", () => {});
  }

  /** Takes over a connection whose TLS, if it has any, is complete. */
  serve(socket: Socket, client: ConnectedClient): void {
    const connection = { socket, client, deadline: new LoginDeadline(socket, this.options.clock) };
    this.#http2.once("session", (session: ServerHttp2Session) => {
      prepareSession(session);
      session.on("stream", (stream, headers) => this.#onStream(stream, headers, connection));
    });
    this.#http2.emit("connection", withoutGoaway(socket, "server"));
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
      token: bearerToken(headers.authorization),
      instance: headers[INSTANCE_HEADER]?.toString(),
      isProbe: PROBE_HEADER in headers,
      refuse: (ending) => this.#refuse(stream, ending),
      accept: () => this.#accept(stream, connection),
    });
  }

  #refuse(stream: ServerHttp2Stream, ending: StreamEnd): void {
    const time = String(this.options.clock.wallMs());
    const answer = { ":status": 200, ...GRPC_HEADERS, ...statusHeaders(ending), [TIME_HEADER]: time };
    stream.resume().respond(answer, { endStream: true });
  }

  #accept(stream: ServerHttp2Stream, { socket, deadline }: Connection): GrpcTransport {
    const { maxFrameBytes, clock } = this.options;
    deadline.streamOpened();
    const release = (): void => {
      if (!stream.destroyed) stream.close();
      deadline.streamClosed();
    };
    const transport = new GrpcTransport({ stream, socket, maxFrameBytes, clock, release });
    stream.respond({ ":status": 200, ...GRPC_HEADERS }, { waitForTrailers: true });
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
