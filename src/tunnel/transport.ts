import { MIB } from "../base/bytes/bytes.ts";
import type { WireBytes } from "../net/socket_stream.ts";

/** Far above what the delivery loop sends unanswered: only a peer that has stopped reading gets here. */
export const MAX_QUEUED_BYTES = 64 * MIB;
/** How long a stream that is closed has to send what is queued. */
export const LINGER_MS = 1000;

/** The gRPC status codes that the tunnel uses, over either transport. */
export const GRPC = {
  ok: 0,
  unknown: 2,
  permissionDenied: 7,
  resourceExhausted: 8,
  unimplemented: 12,
  internal: 13,
  unavailable: 14,
  unauthenticated: 16,
} as const;

/** Why a stream ended. `code` is absent when it broke without a gRPC status. */
export interface StreamEnd {
  readonly code?: number;
  readonly message: string;
}

/** What a transport tells the link that uses it. */
export interface TransportEvents {
  /** Some bytes arrived, perhaps only part of a frame. */
  heard(): void;
  /** A whole frame arrived. */
  frame(bytes: Uint8Array): void;
  /** A frame that will not be delivered, with as much of its start as is known. */
  unreadable(head: Uint8Array, problem: string): void;
  /** The other end, or the network, has ended the stream. */
  ended(ending: StreamEnd): void;
}

/** One stream of frames in each direction: gRPC or WebSocket in the product, a faulty link in the simulation. */
export interface Transport {
  start(events: TransportEvents): void;
  send(frame: Uint8Array): void;
  /** Stops reading, so that flow control holds the other end back. */
  pause(): void;
  resume(): void;
  /** Lets the other end send much more before it hears back, for a link with a long round trip. */
  widen?(): void;
  /** The bytes read so far. It grows with anything from the other end, flow control included. */
  wireBytesRead(): number;
  /** What this stream has put on the network and taken off it, with HTTP and TLS. It still answers after the end. */
  wireBytes(): WireBytes;
  /** Sends what is queued, and then ends. No event follows. */
  close(ending: StreamEnd): void;
}
