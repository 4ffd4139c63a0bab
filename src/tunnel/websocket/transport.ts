// The tunnel over WebSocket. Its binary messages, joined, are the same bytes as the body of the gRPC call. They are not
// one to a frame, so that a frame that is too large can be skipped and need never be held whole.
import type { WebSocket } from "ws";
import { concat, KIB, MIB } from "../../base/bytes/bytes.ts";
import { noteBuffered } from "../../base/bytes/garbage.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { SocketStream, WireBytes } from "../../net/socket_stream.ts";
import { FrameReader, withPrefix } from "../grpc/framing.ts";
import {
  GRPC,
  LINGER_MS,
  MAX_QUEUED_BYTES,
  type StreamEnd,
  type Transport,
  type TransportEvents,
} from "../transport.ts";

/** The name that both ends give in `Sec-WebSocket-Protocol`. */
export const SUBPROTOCOL = "stowline.tunnel.v1";
/** The library's settings at both ends. Compression is the tunnel's own business. */
export const WEBSOCKET_SETTINGS = { perMessageDeflate: false, maxPayload: MIB } as const;

const SENT_MESSAGE_BYTES = 64 * KIB;
const NORMAL_CLOSURE = 1000;
// A close code from here on is this number plus a gRPC status.
const FIRST_STATUS_CODE = 4000;
const MAX_REASON_BYTES = 123;

/** The WebSocket that a `WebSocketTransport` runs on, and its limit. */
export interface WebSocketOptions {
  /** It may still be connecting. What is sent until then waits. */
  readonly webSocket: WebSocket;
  /** The connection below it. */
  readonly connection: SocketStream;
  readonly maxFrameBytes: number;
  readonly clock: Clock;
}

/** A WebSocket that carries frames both ways, at either end. */
export class WebSocketTransport implements Transport {
  /** The frames of this turn of the event loop, which leave together. */
  #unsent: Uint8Array[] = [];
  #events: TransportEvents | undefined;
  #ending: StreamEnd | undefined;

  constructor(private readonly options: WebSocketOptions) {
    const { webSocket } = options;
    webSocket.on("error", (error) => this.fail(endingOfError(error)));
    webSocket.once("close", (code, reason) => this.fail(endingOfClose(code, reason.toString())));
  }

  start(events: TransportEvents): void {
    const { webSocket, connection, maxFrameBytes } = this.options;
    this.#events = events;
    if (this.#ending) return events.ended(this.#ending);
    const reader = new FrameReader(maxFrameBytes, {
      frame: (bytes) => this.#events?.frame(bytes),
      unreadable: (head, problem) => this.#events?.unreadable(head, problem),
    });
    webSocket.on("message", (bytes: Uint8Array, isBinary) => {
      if (!isBinary) this.fail({ code: GRPC.internal, message: "The tunnel takes only binary WebSocket messages." });
      if (!this.#events || this.#ending) return;
      noteBuffered(3 * bytes.length);
      reader.push(bytes);
    });
    const onOpen = (): void => {
      // Before the library, which hands over only whole messages.
      connection.prependListener("data", () => this.#events?.heard());
      this.#flush();
    };
    if (webSocket.readyState === webSocket.CONNECTING) webSocket.once("open", onOpen);
    else onOpen();
  }

  /** Reports the stream's end, unless one has been reported. */
  fail(ending: StreamEnd): void {
    if (this.#ending) return;
    this.#ending = ending;
    this.#events?.ended(ending);
  }

  send(frame: Uint8Array): void {
    if (this.#unsent.length === 0) queueMicrotask(() => this.#flush());
    noteBuffered(3 * frame.length);
    this.#unsent.push(withPrefix(frame));
  }

  pause(): void {
    this.options.webSocket.pause();
  }

  resume(): void {
    this.options.webSocket.resume();
  }

  wireBytesRead(): number {
    return this.wireBytes().received;
  }

  wireBytes(): WireBytes {
    return this.options.connection.wireBytes();
  }

  close({ code = GRPC.unavailable, message }: StreamEnd): void {
    const { webSocket, connection, clock } = this.options;
    if (!this.#events) return;
    this.#events = undefined;
    if (webSocket.readyState !== webSocket.OPEN || connection.destroyed) {
      connection.destroy();
      return;
    }
    this.#flush();
    webSocket.resume();
    webSocket.close(code === GRPC.ok ? NORMAL_CLOSURE : FIRST_STATUS_CODE + code, asReason(message));
    connection.once("close", clock.after(LINGER_MS, () => connection.destroy()));
  }

  #flush(): void {
    const { webSocket, connection } = this.options;
    if (webSocket.readyState === webSocket.CONNECTING) return;
    const bytes = concat(this.#unsent);
    this.#unsent = [];
    if (webSocket.readyState !== webSocket.OPEN) return;
    for (let offset = 0; offset < bytes.length; offset += SENT_MESSAGE_BYTES) {
      webSocket.send(bytes.subarray(offset, offset + SENT_MESSAGE_BYTES));
    }
    if (connection.writableLength > MAX_QUEUED_BYTES) this.fail({ message: "The other end has stopped reading." });
  }
}

function endingOfClose(code: number, reason: string): StreamEnd {
  if (code === NORMAL_CLOSURE) return { code: GRPC.ok, message: reason };
  return code >= FIRST_STATUS_CODE ? { code: code - FIRST_STATUS_CODE, message: reason } : {
    message: "The connection was lost.",
  };
}

function endingOfError(error: Error & { code?: string }): StreamEnd {
  const isLost = error.code === "ECONNRESET" || error.code === "EPIPE";
  return { message: isLost ? "The connection was lost." : `The WebSocket failed: ${error.message}.` };
}

/** As much of the text as a close frame holds, in whole characters. */
function asReason(text: string): string {
  const { read } = new TextEncoder().encodeInto(text, new Uint8Array(MAX_REASON_BYTES));
  return text.slice(0, read);
}
