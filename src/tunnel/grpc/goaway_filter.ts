import { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import { Duplex } from "node:stream";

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
export function withoutGoaway(socket: Socket, side: "client" | "server"): Duplex {
  const filter = new GoawayFilter(side === "server" ? CLIENT_PREFACE_BYTES : 0);
  const duplex = new Duplex({
    read: () => socket.resume(),
    writev: (writes, done) => {
      const bytes = writes.length === 1 ? writes[0]!.chunk : Buffer.concat(writes.map(({ chunk }) => chunk));
      socket.write(bytes, () => done());
    },
    final: (done) => socket.end(() => done()),
    destroy: (error, done) => {
      socket.destroy();
      done(error);
    },
  });
  socket.on("data", (chunk: Buffer) => {
    filter.apply(chunk);
    if (!duplex.push(chunk)) socket.pause();
  });
  // After what was read has been handed on, since that may hold the stream's status.
  socket.on("close", () => {
    if (duplex.readableLength > 0) setTimeout(() => duplex.destroy(), 100);
    else duplex.destroy();
  });
  socket.on("end", () => socket.destroy());
  socket.on("error", () => {});
  duplex.on("error", () => {});
  return duplex;
}
