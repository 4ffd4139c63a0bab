import { type ClientHttp2Session, connect, type IncomingHttpHeaders } from "node:http2";
import type { Socket } from "node:net";
import { addressOfUrl } from "../../base/text/address.ts";
import { errnoOf, StowlineError } from "../../base/errors.ts";
import type { Clock } from "../../base/time/clock.ts";
import { VERSION } from "../../base/version.ts";
import { dial, type Dialled } from "../../net/dial.ts";
import type { SocketStream } from "../../net/socket_stream.ts";
import type { TransportName } from "../../peers/links.ts";
import { withoutGoaway } from "../grpc/goaway_filter.ts";
import { HTTP2_SETTINGS, INSTANCE_HEADER, OPEN_PATH, prepareSession } from "../grpc/transport.ts";
import { GRPC, type StreamEnd } from "../transport.ts";
import type { AgentCredentials } from "./credentials.ts";

const ALPN: Record<TransportName, string> = { grpc: "h2", websocket: "http/1.1" };
const ALPN_REFUSED = "ERR_SSL_TLSV1_ALERT_NO_APPLICATION_PROTOCOL";
// What a hub answers to a connection that starts with something other than TLS.
const NOT_DECODED = "ERR_SSL_SSLV3_ALERT_DECODE_ERROR";
const UNLISTED_BALANCER =
  "If a load balancer there sends the PROXY protocol, list its address in the hub's tunnel.proxy_protocol_from.";
const NO_HTTP2 =
  'does not speak HTTP/2, which gRPC needs. With tunnel.transport = "auto", an agent uses WebSocket there.';

/** The way to one hub. */
export interface HubRoute {
  readonly url: URL;
  readonly proxy: URL | undefined;
  readonly credentials: AgentCredentials;
  readonly timeoutMs: number;
  readonly clock: Clock;
  readonly signal?: AbortSignal;
}

/** The answer to a request for a stream, from the hub or from a proxy. */
export interface StreamResponse {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  /** Absent if the hub has accepted the login and keeps the stream open. */
  readonly ending?: StreamEnd;
}

/** A route, and the stream to open over it. */
export interface StreamOptions extends HubRoute {
  readonly transport: TransportName;
  /** See `INSTANCE_HEADER`. */
  readonly instance: string;
  readonly maxFrameBytes: number;
  readonly bodyLimitBytes?: number;
  readonly headers?: Readonly<Record<string, string>>;
  onResponse(response: StreamResponse): void;
}

/** Opens a connection to the hub, past the proxy and the certificate guard. It has sent no token. */
export async function dialHub(route: HubRoute, transport: TransportName): Promise<Dialled> {
  const { url, proxy, timeoutMs, signal, credentials: { trust, certPem, keyPem } } = route;
  const tls = url.protocol === "https:" ? { trust, certPem, keyPem, alpn: [ALPN[transport]] } : undefined;
  try {
    return await dial({ ...addressOfUrl(url), tls, proxy, timeoutMs, signal });
  } catch (error) {
    const { cause } = error as Error;
    if (errnoOf(cause) === NOT_DECODED) {
      const problem = `The TLS handshake with ${url.host} failed: the server could not read its start.`;
      throw new StowlineError("tls", `${problem} ${UNLISTED_BALANCER}`, { cause });
    }
    if (errnoOf(cause) !== ALPN_REFUSED) throw error;
    const problem = transport === "grpc" ? NO_HTTP2 : "does not speak HTTP/1.1, which WebSocket needs.";
    throw new StowlineError("tls", `${url.host} ${problem}`, { cause });
  }
}

/** Whether a dial failed in a way that the protocol it asked for can explain. A refused certificate never does. */
export function isProtocolRefused(error: unknown): boolean {
  if (!(error instanceof StowlineError) || error.code === "proxy") return false;
  return [ALPN_REFUSED, "ECONNRESET", "EPIPE"].includes(errnoOf(error.cause) ?? "");
}

/** Starts HTTP/2 on such a connection. End it by destroying the socket. */
export function startHttp2(url: URL, socket: Socket): { session: ClientHttp2Session; connection: SocketStream } {
  const connection = withoutGoaway(socket, "client");
  const session = connect(url.origin, { createConnection: () => connection, settings: HTTP2_SETTINGS });
  prepareSession(session);
  return { session, connection };
}

/** The headers that say who is asking, over either transport. */
export function loginHeaders({ instance, headers, credentials: { token } }: StreamOptions): Record<string, string> {
  return {
    "user-agent": `stowline/${VERSION}`,
    [INSTANCE_HEADER]: instance,
    ...headers,
    ...token ? { authorization: `Bearer ${token}` } : {},
  };
}

/** The path of the tunnel's method, below the path of the hub's URL. */
export function openPath(url: URL): string {
  return url.pathname.replace(/\/$/, "") + OPEN_PATH;
}

/** Whether a response came through an HTTP proxy. Those name themselves, and a hub does not. */
export function isProxied(headers: IncomingHttpHeaders): boolean {
  return headers.server !== undefined || headers.via !== undefined;
}

/** A stream's end in words for `status`, with the next step where there is one. */
export function explainEnding({ code, message }: StreamEnd): string {
  if (code === undefined) return message;
  const said = message ? `: ${message.replace(/\.$/, "")}` : "";
  if (code === GRPC.unauthenticated || code === GRPC.permissionDenied) {
    const name = code === GRPC.unauthenticated ? "UNAUTHENTICATED" : "PERMISSION_DENIED";
    return `The hub refused this agent's credentials (${name})${said}. ` +
      "Check `stowline peer list` on the hub; after `peer rotate-token`, run `stowline join` here, " +
      "or put the new token in tunnel.join_file.";
  }
  if (code === GRPC.unimplemented) return `The server there does not offer the tunnel${said}. Check tunnel.url.`;
  return `The hub ended the stream (gRPC status ${code})${said}.`;
}
