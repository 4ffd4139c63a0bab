import type { Http2Session, Http2Stream, IncomingHttpHeaders, OutgoingHttpHeaders, Settings } from "node:http2";
import { MIB } from "../../base/bytes/bytes.ts";
import type { Clock } from "../../base/time/clock.ts";
import { noteBuffered } from "../../base/bytes/garbage.ts";
import type { SocketStream, WireBytes } from "../../net/socket_stream.ts";
import { FrameReader, PREFIX_BYTES, withPrefix } from "./framing.ts";
import {
  GRPC,
  LINGER_MS,
  MAX_QUEUED_BYTES,
  type StreamEnd,
  type Transport,
  type TransportEvents,
} from "../transport.ts";

/** The tunnel's one gRPC method. */
export const OPEN_PATH = "/stowline.tunnel.v1.TunnelService/Open";
/** Random for each run of an agent, so that a hub can tell a redial from a second machine. */
export const INSTANCE_HEADER = "stowline-instance";
/** Asks a hub to check the login and open no tunnel. It answers with its clock, in `TIME_HEADER`, and with one frame. */
export const PROBE_HEADER = "stowline-probe";
/** Marks a request that trades a fleet token for credentials, and opens no tunnel. */
export const ENROL_HEADER = "stowline-enrol";
export const TIME_HEADER = "stowline-time-ms";
/** What both ends send, in the request and in the response. */
export const GRPC_HEADERS = { "content-type": "application/grpc", "grpc-accept-encoding": "identity,gzip" } as const;

// The default window of 64 KiB would cap a link with 100 ms of delay at 640 KB/s.
const WINDOW_BYTES = 4 * MIB;
// Twice what the delivery loop leaves unanswered, since a window is only renewed when half of it is used.
const WIDE_WINDOW_BYTES = 32 * MIB;
/** The settings of both ends. */
export const HTTP2_SETTINGS: Settings = { initialWindowSize: WINDOW_BYTES, enablePush: false };

/** Widens a new session's window, and keeps its errors from ending the process. */
export function prepareSession(session: Http2Session): void {
  // The stream reports the same failure, and decides.
  session.on("error", () => {});
  session.once("remoteSettings", () => {
    if (!session.destroyed) session.setLocalWindowSize(WINDOW_BYTES);
  });
}

/** A stream's end as gRPC's trailers. */
export function statusHeaders({ code = GRPC.unavailable, message }: StreamEnd): OutgoingHttpHeaders {
  return { "grpc-status": String(code), "grpc-message": encodeURIComponent(message.toWellFormed()) };
}

/** The gRPC status in headers or trailers, if they have one. */
export function statusIn(headers: IncomingHttpHeaders): StreamEnd | undefined {
  if (headers["grpc-status"] === undefined) return undefined;
  const text = String(headers["grpc-message"] ?? "").slice(0, 1000);
  try {
    return { code: Number(headers["grpc-status"]), message: decodeURIComponent(text) };
  } catch {
    return { code: Number(headers["grpc-status"]), message: text };
  }
}

/** The HTTP/2 stream that a `GrpcTransport` runs on, and its limits. */
export interface GrpcStreamOptions {
  readonly stream: Http2Stream;
  readonly connection: SocketStream;
  /** Whether the connection has carried other streams, as one from a proxy may. Then only this one's frames count. */
  isShared?(): boolean;
  readonly maxFrameBytes: number;
  /** The most that a proxy lets one request carry. This end closes its half rather than send more. */
  readonly bodyLimitBytes?: number;
  readonly clock: Clock;
  /** The last thing done, once the stream has closed or has had its time to. */
  readonly release: (stream: Http2Stream) => void;
}

/** A gRPC call that streams both ways, at either end. */
export class GrpcTransport implements Transport {
  /** The status that this end has received, or is to send. */
  ending: StreamEnd | undefined;
  /** Every byte of the frames sent so far. */
  sentBytes = 0;
  /** Whether a frame was held back by `bodyLimitBytes`. No later one was sent either. */
  reachedBodyLimit = false;
  #events: TransportEvents | undefined;
  #receivedBytes = 0;
  #isWide = false;
  /** What was counted beyond the frames, while the connection was this stream's alone. */
  #overhead: WireBytes = { sent: 0, received: 0 };

  constructor(private readonly options: GrpcStreamOptions) {
    // Its `close` follows, and says all that matters.
    options.stream.on("error", () => {});
  }

  start(events: TransportEvents): void {
    const { stream, connection, maxFrameBytes } = this.options;
    this.#events = events;
    const reader = new FrameReader(maxFrameBytes, {
      frame: (bytes) => this.#events?.frame(bytes),
      unreadable: (head, problem) => this.#events?.unreadable(head, problem),
    });
    stream.on("data", (chunk: Uint8Array) => {
      this.#receivedBytes += chunk.length;
      if (!this.#events) return;
      this.#events.heard();
      noteBuffered(2 * chunk.length);
      reader.push(chunk);
    });
    stream.once("end", () => this.#events?.ended(this.ending ?? { message: "The other end closed the stream." }));
    stream.once("close", () => this.fail({ message: "The connection was lost." }));
    if (connection.destroyed) this.fail({ message: "The connection was lost." });
  }

  /** Reports an end that the stream's own events do not. */
  fail(ending: StreamEnd): void {
    this.#events?.ended(this.ending ?? ending);
  }

  send(frame: Uint8Array): void {
    const { stream, bodyLimitBytes = Infinity } = this.options;
    if (!stream.writable) return;
    if (this.sentBytes + PREFIX_BYTES + frame.length > bodyLimitBytes) {
      // The other end answers all that it has read before it ends its own half, so no ACK is lost.
      this.reachedBodyLimit = true;
      stream.end();
      return;
    }
    this.sentBytes += PREFIX_BYTES + frame.length;
    noteBuffered(2 * frame.length);
    stream.write(withPrefix(frame));
    if (stream.writableLength > MAX_QUEUED_BYTES) this.fail({ message: "The other end has stopped reading." });
  }

  pause(): void {
    this.options.stream.pause();
  }

  resume(): void {
    this.options.stream.resume();
  }

  widen(): void {
    const { session } = this.options.stream;
    if (this.#isWide || !session || session.destroyed) return;
    this.#isWide = true;
    session.settings({ initialWindowSize: WIDE_WINDOW_BYTES });
    session.setLocalWindowSize(WIDE_WINDOW_BYTES);
  }

  wireBytesRead(): number {
    return this.options.connection.wireBytes().received;
  }

  wireBytes(): WireBytes {
    const { connection, isShared } = this.options;
    if (!isShared?.()) {
      const { sent, received } = connection.wireBytes();
      this.#overhead = { sent: sent - this.sentBytes, received: received - this.#receivedBytes };
    }
    return { sent: this.sentBytes + this.#overhead.sent, received: this.#receivedBytes + this.#overhead.received };
  }

  close(ending: StreamEnd): void {
    const { stream, clock, release } = this.options;
    if (!this.#events) return;
    this.#events = undefined;
    this.ending = ending;
    if (stream.destroyed) return release(stream);
    const cancel = clock.after(LINGER_MS, () => release(stream));
    stream.once("close", () => {
      cancel();
      release(stream);
    });
    stream.resume().end();
  }
}
