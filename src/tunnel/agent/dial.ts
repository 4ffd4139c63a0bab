import { type ClientHttp2Session, connect, type IncomingHttpHeaders } from "node:http2";
import type { Socket } from "node:net";
import { addressOfUrl } from "../../base/text/address.ts";
import type { Clock } from "../../base/time/clock.ts";
import { VERSION } from "../../base/version.ts";
import { dial, type Dialled } from "../../net/dial.ts";
import { withoutGoaway } from "../grpc/goaway_filter.ts";
import {
  GRPC_HEADERS,
  GrpcTransport,
  HTTP2_SETTINGS,
  INSTANCE_HEADER,
  OPEN_PATH,
  prepareSession,
  statusIn,
} from "../grpc/transport.ts";
import { GRPC, type StreamEnd } from "../transport.ts";
import type { AgentCredentials } from "./credentials.ts";

/** The way to one hub. */
export interface HubRoute {
  readonly url: URL;
  readonly proxy: URL | undefined;
  readonly credentials: AgentCredentials;
  readonly timeoutMs: number;
  readonly clock: Clock;
  readonly signal?: AbortSignal;
}

/** A route, and the stream to open over it. */
export interface StreamOptions extends HubRoute {
  /** See `INSTANCE_HEADER`. */
  readonly instance: string;
  readonly maxFrameBytes: number;
  readonly bodyLimitBytes?: number;
  readonly headers?: Readonly<Record<string, string>>;
  /** `ending` is absent if the hub has accepted the login and keeps the stream open. */
  onResponse(headers: IncomingHttpHeaders, ending?: StreamEnd): void;
}

/** Opens a connection to the hub, past the proxy and the certificate guard. It has sent no token. */
export function dialHub({ url, proxy, timeoutMs, signal, credentials }: HubRoute): Promise<Dialled> {
  const { trust, certPem, keyPem } = credentials;
  const tls = url.protocol === "https:" ? { trust, certPem, keyPem, alpn: ["h2"] } : undefined;
  return dial({ ...addressOfUrl(url), tls, proxy, timeoutMs, signal });
}

/** Starts HTTP/2 on such a connection. End it by destroying the socket. */
export function startHttp2(url: URL, socket: Socket): ClientHttp2Session {
  const session = connect(url.origin, {
    createConnection: () => withoutGoaway(socket, "client"),
    settings: HTTP2_SETTINGS,
  });
  prepareSession(session);
  return session;
}

/** Dials the hub and opens the stream. The token is sent only after the hub's certificate has passed the guard. */
export async function openStream(
  options: StreamOptions,
): Promise<{ transport: GrpcTransport; certificate: Dialled["certificate"] }> {
  const { url, credentials: { token } } = options;
  const { socket, certificate } = await dialHub(options);
  try {
    const stream = startHttp2(url, socket).request({
      ":method": "POST",
      ":path": openPath(url),
      ...GRPC_HEADERS,
      te: "trailers",
      "user-agent": `stowline/${VERSION}`,
      [INSTANCE_HEADER]: options.instance,
      ...options.headers,
      ...token ? { authorization: `Bearer ${token}` } : {},
    });
    const transport = new GrpcTransport({ ...options, stream, socket, release: () => socket.destroy() });
    stream.once("trailers", (trailers: IncomingHttpHeaders) => {
      transport.ending = statusIn(trailers);
    });
    stream.once("response", (headers) => {
      const refusal = statusIn(headers) ?? notGrpc(headers);
      options.onResponse(headers, refusal);
      if (refusal) transport.fail(refusal);
    });
    return { transport, certificate };
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/** The path of the tunnel's method, below the path of the hub's URL. */
export function openPath(url: URL): string {
  return url.pathname.replace(/\/$/, "") + OPEN_PATH;
}

/** Whether a response came through an HTTP proxy. Those name themselves, and a hub does not. */
export function isProxied(headers: IncomingHttpHeaders): boolean {
  return headers.server !== undefined || headers.via !== undefined;
}

function notGrpc(headers: IncomingHttpHeaders): StreamEnd | undefined {
  const status = Number(headers[":status"]);
  if (status === 200 && headers["content-type"]?.startsWith("application/grpc")) return undefined;
  return {
    message: `The server answered HTTP ${status}, not gRPC. Check tunnel.url, and the proxy in front of the hub.`,
  };
}

/** A stream's end in words for `status`, with the next step where there is one. */
export function explainEnding({ code, message }: StreamEnd): string {
  if (code === undefined) return message;
  const said = message ? `: ${message.replace(/\.$/, "")}` : "";
  if (code === GRPC.unauthenticated || code === GRPC.permissionDenied) {
    const name = code === GRPC.unauthenticated ? "UNAUTHENTICATED" : "PERMISSION_DENIED";
    return `The hub refused this agent's credentials (${name})${said}. ` +
      "Check `stowline peer list` on the hub; after `peer rotate-token`, run `stowline join` here.";
  }
  if (code === GRPC.unimplemented) return `The server there does not offer the tunnel${said}. Check tunnel.url.`;
  return `The hub ended the stream (gRPC status ${code})${said}.`;
}
