// MLLP puts 0x0B before a message, and 0x1C 0x0D after it.
import { Buffer } from "node:buffer";

/** The port that is registered for HL7. */
export const MLLP_PORT = 2575;
/** The byte before a message. */
export const START: Uint8Array = Uint8Array.of(0x0b);
/** The bytes after a message. */
export const END: Buffer = Buffer.of(0x1c, 0x0d);
/** What the commit blocks of MLLP release 2 hold. */
export const COMMIT_BYTES = { accepted: 0x06, refused: 0x15 } as const;

const NEW_FRAMES = ["\x0bMSH", "\x0bFHS", "\x0bBHS"];
/** What may follow the 0x1C that ends a frame. Some devices leave out the CR, or send LF for it. */
const ENDINGS = ["\r", ...[...NEW_FRAMES, "\x0b\xef\xbb\xbf", "\x0b\x06\x1c"].flatMap((next) => [next, `\n${next}`])];
const LOOK_AHEAD_BYTES = Math.max(...ENDINGS.map(({ length }) => length));
const UTF16_HEADER = /^\0?(\xff\xfe|\xfe\xff)?\0?[MFB]\0[SH]\0/;
// A lone 0x1C is the end if nothing follows it for this long. Inside a segment, it may be a stray byte.
const QUIET_MS = { afterSegment: 20, insideSegment: 1000 };
// Of a frame that is too large, enough is kept to answer it.
const HEAD_BYTES = 4096;
const NOTHING: Buffer = Buffer.alloc(0);

/** What stood between a start and an end. */
export interface MllpFrame {
  readonly bytes: Uint8Array;
  /** Then `bytes` is only its beginning. */
  readonly tooLarge: boolean;
}

/** Why bytes belong to no frame: they stood between two, or their frame never ended. */
export type FramingLoss = "outside_frame" | "unfinished_frame";

/** A message as it goes on a connection. */
export function frame(message: Uint8Array): Uint8Array {
  return Buffer.concat([START, message, END]);
}

/** What a commit block says. Undefined for any other frame. */
export function readCommitBlock({ bytes }: MllpFrame): keyof typeof COMMIT_BYTES | undefined {
  if (bytes.length !== 1) return undefined;
  if (bytes[0] === COMMIT_BYTES.accepted) return "accepted";
  return bytes[0] === COMMIT_BYTES.refused ? "refused" : undefined;
}

/** Finds the frames in a stream, however it is cut into packets. */
export class Deframer {
  /** One buffer that doubles, so that a sender of single bytes costs no more than any other. */
  #held = NOTHING;
  /** All of the frame so far, of which at most `maxBytes` is held. Undefined between frames. */
  #size: number | undefined;
  #lastTwoBytes = "";
  /** A 0x1C and what follows it, while that is too little to tell whether the frame ends there. */
  #undecided = NOTHING;
  #hasReportedStray = false;

  constructor(private readonly maxBytes: number, private readonly onLoss: (loss: FramingLoss) => void = () => {}) {}

  /** The memory that the unfinished frame takes. */
  get heldBytes(): number {
    return Math.min(this.#size ?? 0, this.#held.length);
  }

  /** If the frame may have ended already: after how long a silence to call `flush`. */
  get quietMs(): number | undefined {
    if (this.#undecided.length === 0 || !/^[\r\n]?$/.test(this.#undecided.toString("latin1", 1))) return undefined;
    if (this.#isAfterSegment()) return QUIET_MS.afterSegment;
    return this.#isUtf16() && this.#undecided[1] !== END[1] ? undefined : QUIET_MS.insideSegment;
  }

  /** The frames that this packet completes. */
  push(packet: Uint8Array): MllpFrame[] {
    const frames: MllpFrame[] = [];
    let rest: Buffer = Buffer.from(packet.buffer, packet.byteOffset, packet.length);
    if (this.#undecided.length > 0) rest = Buffer.concat([this.#undecided, rest]);
    this.#undecided = NOTHING;
    while (rest.length > 0) {
      rest = this.#size === undefined ? this.#skipToStart(rest) : this.#readToEnd(rest, frames);
    }
    return frames;
  }

  /** The frame that lacks only a certain end, if there is one. */
  flush(): MllpFrame[] {
    return this.quietMs === undefined ? [] : [this.#finish()];
  }

  /** Like `flush`, for the end of the stream. */
  end(): MllpFrame[] {
    const frames = this.flush();
    if (this.#size) this.onLoss("unfinished_frame");
    this.#reset();
    return frames;
  }

  #skipToStart(bytes: Buffer): Buffer {
    const start = bytes.indexOf(START[0]!);
    const skipped = bytes.subarray(0, start < 0 ? undefined : start);
    if (!this.#hasReportedStray && skipped.some((byte) => byte > 0x20)) {
      this.#hasReportedStray = true;
      this.onLoss("outside_frame");
    }
    if (start < 0) return NOTHING;
    this.#size = 0;
    return bytes.subarray(start + 1);
  }

  /** Reads up to the next 0x1C, and returns what is left. */
  #readToEnd(bytes: Buffer, frames: MllpFrame[]): Buffer {
    const at = bytes.indexOf(END[0]!);
    this.#hold(bytes.subarray(0, at < 0 ? undefined : at));
    if (at < 0) return NOTHING;
    const following = bytes.toString("latin1", at + 1, at + 1 + LOOK_AHEAD_BYTES);
    const endings = this.#endings();
    if (endings.some((ending) => following.startsWith(ending))) frames.push(this.#finish());
    else if (endings.some((ending) => ending.startsWith(following))) {
      this.#undecided = Buffer.from(bytes.subarray(at));
      return NOTHING;
    } else this.#hold(END.subarray(0, 1));
    return bytes.subarray(at + 1);
  }

  /** In UTF-16, the bytes 0x1C and 0x0D are also halves of letters. */
  #endings(): readonly string[] {
    if (!this.#isUtf16()) return ENDINGS;
    if (this.#size! % 2 === 0) return this.#isAfterSegment() ? ["\r", "\x0b"] : ["\r\x0b"];
    // A sender that writes even the frame's own characters in UTF-16 must get its refusal.
    return this.#lastTwoBytes.endsWith("\0") ? ["\0\r", "\r\x0b"] : ["\r\x0b"];
  }

  #isUtf16(): boolean {
    const mayBe = this.#held[0] === 0 || this.#held[1] === 0 || this.#held[0]! >= 0xfe;
    return mayBe && UTF16_HEADER.test(this.#held.toString("latin1", 0, Math.min(this.heldBytes, 8)));
  }

  #isAfterSegment(): boolean {
    return (this.#isUtf16() ? /^([\r\n]\0|\0[\r\n])$/ : /[\r\n]$/).test(this.#lastTwoBytes);
  }

  #hold(bytes: Buffer): void {
    const at = this.#size!;
    this.#size = at + bytes.length;
    this.#lastTwoBytes = (this.#lastTwoBytes + bytes.toString("latin1", Math.max(0, bytes.length - 2))).slice(-2);
    if (this.#size > this.maxBytes) {
      if (at <= this.maxBytes) this.#held = Buffer.concat([this.#held.subarray(0, at), bytes], HEAD_BYTES);
      return;
    }
    if (this.#size > this.#held.length) {
      const larger = Buffer.alloc(Math.min(Math.max(this.#size, 2 * this.#held.length), this.maxBytes));
      this.#held.copy(larger, 0, 0, at);
      this.#held = larger;
    }
    bytes.copy(this.#held, at);
  }

  #finish(): MllpFrame {
    const tooLarge = this.#size! > this.maxBytes;
    const bytes = this.#held.subarray(0, this.#size);
    // A sender that gave up on a message and began again must not have the two joined.
    const mayHaveRestarted = bytes.includes(START[0]!) && !this.#isUtf16();
    const restart = mayHaveRestarted ? Math.max(...NEW_FRAMES.map((text) => bytes.lastIndexOf(text))) : -1;
    if (restart > 0) this.onLoss("unfinished_frame");
    this.#reset();
    return { bytes: bytes.subarray(restart + 1), tooLarge };
  }

  #reset(): void {
    this.#held = NOTHING;
    this.#undecided = NOTHING;
    this.#size = undefined;
    this.#lastTwoBytes = "";
    this.#hasReportedStray = false;
  }
}
