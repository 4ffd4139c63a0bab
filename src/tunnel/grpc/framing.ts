// gRPC's framing, which is ours because the tunnel needs two things below the level of a whole message. Part of a frame
// is a sign of life: on a slow link one frame outlasts three heartbeats, and a library that hands over only whole
// messages makes that link look dead. And one bad frame is one dead letter: grpc-js ends the stream at a frame over its
// limit (`tests/system/tunnel/plain_peer_test.ts` shows it), and a sender then repeats that frame for ever.
import { constants, gunzipSync } from "node:zlib";
import { concat, KIB, NO_BYTES } from "../../base/bytes/bytes.ts";
import { formatSize } from "../../base/text/units.ts";
import type { TransportEvents } from "../transport.ts";

/** A gRPC frame starts with a flag for compression and a 32-bit length. */
export const PREFIX_BYTES = 5;
// Enough of an oversized frame to find its message id.
const HEAD_BYTES = KIB;

/** A frame as it goes on the wire, uncompressed. */
export function withPrefix(frame: Uint8Array): Uint8Array {
  const framed = new Uint8Array(PREFIX_BYTES + frame.length);
  new DataView(framed.buffer).setUint32(1, frame.length);
  framed.set(frame, PREFIX_BYTES);
  return framed;
}

/** Cuts a byte stream into frames. One that is too large is skipped, not held, and the stream goes on. */
export class FrameReader {
  readonly #parts: Uint8Array[] = [];
  #heldBytes = 0;
  #prefix: { compressed: boolean; length: number } | undefined;
  #skipBytes = 0;

  constructor(
    private readonly maxBytes: number,
    private readonly events: Pick<TransportEvents, "frame" | "unreadable">,
  ) {}

  /** Takes the next bytes, and reports each frame that they complete. */
  push(chunk: Uint8Array): void {
    for (let offset = 0;;) {
      const skipped = Math.min(this.#skipBytes, chunk.length - offset);
      this.#skipBytes -= skipped;
      offset += skipped;
      const wanted = this.#wantedBytes();
      const part = chunk.subarray(offset, offset + wanted - this.#heldBytes);
      offset += part.length;
      this.#heldBytes += part.length;
      if (part.length > 0) this.#parts.push(part);
      if (this.#heldBytes < wanted) return;
      this.#heldBytes = 0;
      this.#complete(concat(this.#parts.splice(0)));
    }
  }

  #wantedBytes(): number {
    if (!this.#prefix) return PREFIX_BYTES;
    return this.#prefix.length > this.maxBytes ? Math.min(HEAD_BYTES, this.maxBytes) : this.#prefix.length;
  }

  #complete(bytes: Uint8Array): void {
    if (!this.#prefix) {
      this.#prefix = { compressed: bytes[0] !== 0, length: new DataView(bytes.buffer, bytes.byteOffset).getUint32(1) };
      return;
    }
    const { compressed, length } = this.#prefix;
    this.#prefix = undefined;
    this.#skipBytes = length - bytes.length;
    if (length > this.maxBytes) {
      const limit = `${formatSize(this.maxBytes)} (limits.max_frame_bytes)`;
      return this.events.unreadable(
        compressed ? inflateHead(bytes) : bytes,
        `Its frame of ${formatSize(length)} is larger than the receiver's limit of ${limit}.`,
      );
    }
    const frame = compressed ? this.#inflate(bytes) : bytes;
    if (frame) this.events.frame(frame);
  }

  #inflate(bytes: Uint8Array): Uint8Array | undefined {
    try {
      return gunzipSync(bytes, { maxOutputLength: this.maxBytes });
    } catch {
      const problem = "Its compressed frame is not gzip, or grows beyond the receiver's limits.max_frame_bytes.";
      this.events.unreadable(inflateHead(bytes), problem);
      return undefined;
    }
  }
}

/** As much as the start of a gzip stream gives, which is at most about a thousand times its size. */
function inflateHead(bytes: Uint8Array): Uint8Array {
  try {
    return gunzipSync(bytes.subarray(0, HEAD_BYTES), { finishFlush: constants.Z_SYNC_FLUSH });
  } catch {
    return NO_BYTES;
  }
}
