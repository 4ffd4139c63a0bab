import type { IncomingHttpHeaders } from "node:http2";
import type { Socket } from "node:net";
import { GRPC_HEADERS, GrpcTransport, statusIn } from "../grpc/transport.ts";
import type { StreamEnd } from "../transport.ts";
import { loginHeaders, openPath, startHttp2, type StreamOptions } from "./dial.ts";

/** Starts the gRPC call on a connection that has passed the guard. */
export function startGrpc(socket: Socket, options: StreamOptions): GrpcTransport {
  const { session, connection } = startHttp2(options.url, socket);
  const stream = session.request({
    ":method": "POST",
    ":path": openPath(options.url),
    ...GRPC_HEADERS,
    te: "trailers",
    ...loginHeaders(options),
  });
  const transport = new GrpcTransport({ ...options, stream, connection, release: () => socket.destroy() });
  stream.once("trailers", (trailers: IncomingHttpHeaders) => {
    transport.ending = statusIn(trailers);
  });
  // The runtime may report a body before its headers, and a proxy's error page is no sign of the hub.
  stream.pause();
  stream.once("response", (headers) => {
    const status = Number(headers[":status"]);
    const ending = statusIn(headers) ?? notGrpc(status, headers);
    options.onResponse({ status, headers, ending });
    if (ending) transport.fail(ending);
    else stream.resume();
  });
  return transport;
}

function notGrpc(status: number, headers: IncomingHttpHeaders): StreamEnd | undefined {
  if (status === 200 && headers["content-type"]?.startsWith("application/grpc")) return undefined;
  return {
    message: `The server answered HTTP ${status}, not gRPC. Check tunnel.url, and the proxy in front of the hub.`,
  };
}
