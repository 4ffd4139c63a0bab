// A stream of any length as sealed blocks. Each is bound to its place, and only the last is short, so a stream that was
// cut, extended or rearranged does not open.
import { KIB, NO_BYTES } from "../base/bytes/bytes.ts";
import { StoreError } from "../base/errors.ts";
import { BLOCK_OVERHEAD_BYTES, openBlock, sealBlock } from "./block_cipher.ts";

const BLOCK_BYTES = 64 * KIB;

/** Takes the next bytes of a sealed stream. */
export type WriteBytes = (bytes: Uint8Array) => Promise<void>;
/** Gives fewer bytes than asked for only at the end. */
export type ReadBytes = (count: number) => Promise<Uint8Array>;

/** How long a stream is once it is sealed. */
export function sealedStreamSize(plainBytes: number): number {
  return plainBytes + (Math.floor(plainBytes / BLOCK_BYTES) + 1) * BLOCK_OVERHEAD_BYTES;
}

function blockIdentity(index: number, isLast: boolean): string {
  return isLast ? `${index}/end` : String(index);
}

/** The key must serve this stream alone. */
export class StreamSealer {
  readonly #block = new Uint8Array(BLOCK_BYTES);
  #plainBytes = 0;

  constructor(private readonly key: Uint8Array, private readonly output: WriteBytes) {}

  get plainBytes(): number {
    return this.#plainBytes;
  }

  async write(bytes: Uint8Array): Promise<void> {
    for (let rest = bytes; rest.length > 0;) {
      const buffered = this.#plainBytes % BLOCK_BYTES;
      const part = rest.subarray(0, BLOCK_BYTES - buffered);
      this.#block.set(part, buffered);
      this.#plainBytes += part.length;
      rest = rest.subarray(part.length);
      if (buffered + part.length < BLOCK_BYTES) return;
      await this.output(sealBlock(this.key, this.#block, blockIdentity(this.#plainBytes / BLOCK_BYTES - 1, false)));
    }
  }

  async end(): Promise<void> {
    const identity = blockIdentity(Math.floor(this.#plainBytes / BLOCK_BYTES), true);
    await this.output(sealBlock(this.key, this.#block.subarray(0, this.#plainBytes % BLOCK_BYTES), identity));
  }
}

/** Hands out only bytes that are authentic. Throws a `StoreError` of kind `decryption` at the first that is not. */
export class StreamOpener {
  #unread = NO_BYTES;
  #index = 0;
  #ended = false;

  constructor(private readonly key: Uint8Array, private readonly input: ReadBytes) {}

  /** True only at the end that the writer made. */
  async atEnd(): Promise<boolean> {
    if (this.#unread.length === 0 && !this.#ended) {
      const sealed = await this.input(BLOCK_BYTES + BLOCK_OVERHEAD_BYTES);
      const isLast = sealed.length < BLOCK_BYTES + BLOCK_OVERHEAD_BYTES;
      this.#unread = openBlock(this.key, sealed, blockIdentity(this.#index++, isLast));
      this.#ended = isLast;
    }
    return this.#unread.length === 0;
  }

  async read(count: number): Promise<Uint8Array> {
    const bytes = new Uint8Array(count);
    for (let filled = 0; filled < count;) {
      if (await this.atEnd()) throw new StoreError("decryption", "The stream ends in the middle of a value.");
      const part = this.#unread.subarray(0, count - filled);
      bytes.set(part, filled);
      filled += part.length;
      this.#unread = this.#unread.subarray(part.length);
    }
    return bytes;
  }
}
