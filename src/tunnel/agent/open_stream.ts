import type { Dialled } from "../../net/dial.ts";
import type { Transport } from "../transport.ts";
import { dialHub, type StreamOptions } from "./dial.ts";
import { startGrpc } from "./grpc_stream.ts";

/** Dials the hub and opens the stream. The token is sent only after the hub's certificate has passed the guard. */
export async function openStream(
  options: StreamOptions,
): Promise<{ transport: Transport; certificate: Dialled["certificate"] }> {
  const start = options.transport === "grpc" ? startGrpc : (await import("./websocket_stream.ts")).startWebSocket;
  const { socket, certificate } = await dialHub(options, options.transport);
  try {
    return { transport: start(socket, options), certificate };
  } catch (error) {
    socket.destroy();
    throw error;
  }
}
