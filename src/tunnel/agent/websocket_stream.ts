// The agent's half of the WebSocket handshake. It is loaded only when that transport is first tried.
import type { IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import { WebSocket } from "ws";
import { SocketStream } from "../../net/socket_stream.ts";
import { statusIn } from "../grpc/transport.ts";
import type { StreamEnd } from "../transport.ts";
import { SUBPROTOCOL, WEBSOCKET_SETTINGS, WebSocketTransport } from "../websocket/transport.ts";
import { loginHeaders, openPath, type StreamOptions } from "./dial.ts";

const UPGRADE_REQUIRED = 426;

/** Asks for the upgrade on a connection that has passed the guard. The library dials nothing itself. */
export function startWebSocket(socket: Socket, options: StreamOptions): WebSocketTransport {
  const { url, onResponse } = options;
  const connection = new SocketStream(socket);
  const webSocket = new WebSocket(`ws://${url.host}${openPath(url)}`, SUBPROTOCOL, {
    ...WEBSOCKET_SETTINGS,
    createConnection: () => connection as unknown as Socket,
    headers: { host: url.host, ...loginHeaders(options) },
  });
  const transport = new WebSocketTransport({ ...options, webSocket, connection });
  webSocket.once("upgrade", ({ headers }) => webSocket.once("open", () => onResponse({ status: 101, headers })));
  webSocket.once("unexpected-response", (_request, response) => {
    const ending = statusIn(response.headers) ?? notWebSocket(response);
    response.on("error", () => {});
    onResponse({ status: response.statusCode!, headers: response.headers, ending });
    transport.fail(ending);
  });
  return transport;
}

function notWebSocket({ statusCode }: IncomingMessage): StreamEnd {
  const nextStep = statusCode === UPGRADE_REQUIRED
    ? "A proxy on the way drops the Upgrade header. Have it pass WebSocket."
    : "Check tunnel.url, and the proxy in front of the hub.";
  return { message: `The server answered HTTP ${statusCode}, not WebSocket. ${nextStep}` };
}
