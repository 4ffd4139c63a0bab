import { createHash } from "node:crypto";
import { KIB, NO_BYTES } from "../base/bytes/bytes.ts";
import { diskFullError, errnoOf, hasCode, StoreError } from "../base/errors.ts";
import { BLOCK_OVERHEAD_BYTES, openBlock, sealBlock } from "../crypto/block_cipher.ts";
import type { BlockWriter, SpoolMedium } from "./spool_medium.ts";

// A spool file is a run of sealed blocks, each bound to the file's name and its own index. All but the last are full.
const BLOCK_BYTES = 64 * KIB;
/** The size of a full block once it is sealed. */
export const SEALED_BLOCK_BYTES = BLOCK_BYTES + BLOCK_OVERHEAD_BYTES;

/** How large the spool file of a payload is. */
export function sealedSize(payloadBytes: number): number {
  return payloadBytes + Math.ceil(payloadBytes / BLOCK_BYTES) * BLOCK_OVERHEAD_BYTES;
}

/** A spool file's payload from `offset` on. Throws at the first block that does not open. */
export async function* readSpoolFile(
  medium: SpoolMedium,
  name: string,
  key: Uint8Array,
  size: number,
  offset = 0,
): AsyncGenerator<Uint8Array> {
  const first = Math.floor(offset / BLOCK_BYTES);
  const blocks = medium.blocks(name, first)[Symbol.asyncIterator]();
  try {
    for (let index = first; Math.max(offset, index * BLOCK_BYTES) < size; index++) {
      const sealedBytes = Math.min(BLOCK_BYTES, size - index * BLOCK_BYTES) + BLOCK_OVERHEAD_BYTES;
      const sealed: Uint8Array = (await blocks.next()).value ?? NO_BYTES;
      const block = openBlock(key, sealed.subarray(0, sealedBytes), blockIdentity(name, index));
      yield index === first ? block.subarray(offset % BLOCK_BYTES) : block;
    }
  } finally {
    await blocks.return?.();
  }
}

/** The error for a spool file that is not there. */
export function missingFileError(name: string, cause?: unknown): StoreError {
  return new StoreError("not_found", `Spool file ${name} is missing.`, { cause });
}

/** Cuts a payload into blocks, and appends them to a spool file under their seals. */
export class SpoolFileWriter {
  readonly #hash = createHash("sha256");
  readonly #block = new Uint8Array(BLOCK_BYTES);
  #blocks = 0;
  #buffered = 0;
  #closed = false;

  constructor(private readonly file: BlockWriter, private readonly name: string, private readonly key: Uint8Array) {}

  get size(): number {
    return this.#blocks * BLOCK_BYTES + this.#buffered;
  }

  /** Carries on after the last whole block that opens: a crash may have torn what came later. */
  async resume(medium: SpoolMedium): Promise<void> {
    try {
      for await (const block of readSpoolFile(medium, this.name, this.key, Infinity)) {
        if (block.length < BLOCK_BYTES) break;
        this.#hash.update(block);
        this.#blocks++;
      }
    } catch (error) {
      if (!hasCode(error, "decryption")) throw error;
    }
    await this.file.truncate(this.#blocks);
  }

  async write(bytes: Uint8Array): Promise<void> {
    this.#hash.update(bytes);
    for (let offset = 0; offset < bytes.length;) {
      const part = bytes.subarray(offset, offset + BLOCK_BYTES - this.#buffered);
      this.#block.set(part, this.#buffered);
      this.#buffered += part.length;
      offset += part.length;
      if (this.#buffered < BLOCK_BYTES) continue;
      await this.#writeBuffered();
      this.#blocks++;
      this.#buffered = 0;
    }
  }

  /** Makes the file durable, and returns the payload's SHA-256. */
  async finish(): Promise<Uint8Array> {
    if (this.#buffered > 0) await this.#writeBuffered();
    await this.file.sync();
    return this.#hash.digest();
  }

  close(): void {
    if (!this.#closed) this.file.close();
    this.#closed = true;
  }

  #writeBuffered(): Promise<void> {
    const sealed = sealBlock(this.key, this.#block.subarray(0, this.#buffered), blockIdentity(this.name, this.#blocks));
    return this.file.append(sealed);
  }
}

function blockIdentity(name: string, index: number): string {
  return `${name}/${index}`;
}

/** Throws a full disk as `store_full`, and any other failure as it is. */
export function rethrowFull(cause: unknown): never {
  if (errnoOf(cause) !== "ENOSPC" && errnoOf(cause) !== "EDQUOT") throw cause;
  throw diskFullError(cause);
}
