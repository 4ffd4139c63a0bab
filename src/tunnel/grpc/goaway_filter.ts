import type { Socket } from "node:net";
import { SocketStream } from "../../net/socket_stream.ts";

const HEADER_BYTES = 9;
const TYPE_OFFSET = 3;
const GOAWAY = 0x07;
// HTTP/2 requires a receiver to ignore frames of a type that it does not know.
const UNKNOWN_TYPE = 0xff;
const CLIENT_PREFACE_BYTES = 24;

/** Follows the HTTP/2 frames in a byte stream, and retypes each GOAWAY in place. */
export class GoawayFilter {
  #headerOffset = 0;
  #length = 0;

  /** `skipBytes` precede the first frame. */
  constructor(private skipBytes: number) {}

  apply(chunk: Uint8Array): void {
    for (let offset = 0; offset < chunk.length;) {
      const skipped = Math.min(this.skipBytes, chunk.length - offset);
      this.skipBytes -= skipped;
      offset += skipped;
      if (offset === chunk.length) return;
      if (this.#headerOffset < TYPE_OFFSET) this.#length = this.#length * 256 + chunk[offset]!;
      if (this.#headerOffset === TYPE_OFFSET && chunk[offset] === GOAWAY) chunk[offset] = UNKNOWN_TYPE;
      offset++;
      this.#headerOffset++;
      if (this.#headerOffset < HEADER_BYTES) continue;
      this.skipBytes = this.#length;
      this.#length = 0;
      this.#headerOffset = 0;
    }
  }
}

/**
 * The socket as `node:http2` should see it. Deno 2.9.6 reads freed memory, and can crash, when a GOAWAY arrives after a
 * finished stream (denoland/deno#36788), which any gRPC client causes by closing. The tunnel has no use for GOAWAY: a
 * connection ends with its stream, and heartbeats decide whether it is alive.
 */
export function withoutGoaway(socket: Socket, side: "client" | "server"): SocketStream {
  const filter = new GoawayFilter(side === "server" ? CLIENT_PREFACE_BYTES : 0);
  return new SocketStream(socket, (chunk) => filter.apply(chunk));
}
