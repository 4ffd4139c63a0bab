/** The gRPC status codes that the tunnel uses. */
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

/** One stream of frames in each direction: gRPC in the product, a faulty link in the simulation. */
export interface Transport {
  start(events: TransportEvents): void;
  send(frame: Uint8Array): void;
  /** Stops reading, so that flow control holds the other end back. */
  pause(): void;
  resume(): void;
  /** The bytes read so far. It grows with anything from the other end, flow control included. */
  wireBytesRead(): number;
  /** Sends what is queued, and then ends. No event follows. */
  close(ending: StreamEnd): void;
}
