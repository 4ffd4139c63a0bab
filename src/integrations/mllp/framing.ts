// MLLP puts 0x0B before a message, and 0x1C 0x0D after it.
import { Buffer } from "node:buffer";

/** The byte before a message. */
export const START: Uint8Array = Uint8Array.of(0x0b);
/** The bytes after a message. */
export const END: Buffer = Buffer.of(0x1c, 0x0d);
const RESTART = "\x0bMSH";
// Of a frame that is too large, enough is kept to answer it.
const HEAD_BYTES = 4096;

/** What stood between a start and an end. */
export interface MllpFrame {
  readonly bytes: Uint8Array;
  /** Then `bytes` is only its beginning. */
  readonly tooLarge: boolean;
}

/** A message as it goes on a connection. */
export function frame(message: Uint8Array): Uint8Array {
  return Buffer.concat([START, message, END]);
}

/** Finds the frames in a stream, however it is cut into packets. Bytes between frames are dropped. */
export class Deframer {
  /** One buffer that doubles, so that a sender of single bytes costs no more than any other. */
  #held: Buffer = Buffer.alloc(0);
  /** All of the frame so far, of which at most `maxBytes` is held. Undefined between frames. */
  #size: number | undefined;
  #lastByte: number | undefined;

  constructor(private readonly maxBytes: number) {}

  push(packet: Uint8Array): MllpFrame[] {
    const frames: MllpFrame[] = [];
    let rest = Buffer.from(packet.buffer, packet.byteOffset, packet.length);
    while (rest.length > 0) {
      if (this.#size === undefined) {
        const start = rest.indexOf(START);
        if (start < 0) break;
        rest = rest.subarray(start + 1);
        this.#size = 0;
        this.#lastByte = undefined;
        continue;
      }
      const straddles = this.#lastByte === END[0] && rest[0] === END[1];
      const after = straddles ? 1 : rest.includes(END) ? rest.indexOf(END) + END.length : undefined;
      this.#hold(rest.subarray(0, after), this.#size);
      if (after === undefined) break;
      frames.push(this.#finish(this.#size - END.length));
      rest = rest.subarray(after);
    }
    return frames;
  }

  #hold(bytes: Buffer, at: number): void {
    const needed = Math.min(at + bytes.length, this.maxBytes);
    if (needed > this.#held.length) {
      this.#held = Buffer.concat([this.#held], Math.min(Math.max(needed, 2 * this.#held.length), this.maxBytes));
    }
    if (at < needed) bytes.copy(this.#held, at);
    this.#size = at + bytes.length;
    this.#lastByte = bytes.at(-1);
  }

  #finish(size: number): MllpFrame {
    const tooLarge = size > this.maxBytes;
    const bytes = this.#held.subarray(0, tooLarge ? HEAD_BYTES : size);
    this.#held = Buffer.alloc(0);
    this.#size = undefined;
    // A sender that gave up on a message and began again must not have the two joined.
    return { bytes: bytes.subarray(bytes.lastIndexOf(RESTART, undefined, "latin1") + 1), tooLarge };
  }
}
