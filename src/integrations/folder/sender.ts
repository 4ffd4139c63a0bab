import { getMimeType } from "hono/utils/mime";
import { MIB } from "../../base/bytes/bytes.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import type { IntegrationSetup, SourceContext, SourceMessage } from "../contract.ts";
import { Slots } from "../slots.ts";
import { folderError } from "./files.ts";
import type { FileTrouble } from "./listing.ts";
import { CHUNK_BYTES, clearAway, FileChanged, readContent } from "./take.ts";
import type { WaitingFile, WaitingFiles } from "./waiting_files.ts";

/** How long a file, or a store that takes nothing, is left alone after a failure. */
export const RETRY_MS = 3000;
const MAX_COMMIT_FILES = 256;
const MAX_COMMIT_BYTES = 2 * MIB;
const FILES_AT_ONCE = 16;

interface ReadFile {
  readonly file: WaitingFile;
  readonly message: SourceMessage;
}

/** Stores the files that are due, many small ones in a commit, and then clears them out of the folder. */
export class FileSender {
  readonly #slots = new Slots(FILES_AT_ONCE);
  readonly #folder: string;

  constructor(
    private readonly setup: IntegrationSetup,
    private readonly context: SourceContext,
    private readonly waiting: WaitingFiles,
  ) {
    this.#folder = setup.values.text("path");
  }

  /**
   * `held` is the path under which the folder is held. False if the store takes nothing now. Later files then wait too,
   * so that they keep their order.
   */
  async sendDue(held: string): Promise<boolean> {
    for (const files of commits(this.waiting.due())) {
      if (this.context.signal.aborted) break;
      const read = await Promise.all(files.map((file) => this.#slots.run(() => this.#read(file, held))));
      const storeWorks = await this.#store(read.filter((each) => each !== undefined));
      await Promise.all(
        files.filter(({ stored }) => stored).map((file) => this.#slots.run(() => this.#clear(file, held))),
      );
      if (!storeWorks) return false;
    }
    return true;
  }

  async #read(file: WaitingFile, held: string): Promise<ReadFile | undefined> {
    if (file.stored) return undefined;
    try {
      const content = await readContent(this.#folder, held, file, this.context.signal);
      const contentType = this.setup.values.optional("content_type") ?? mediaTypeOf(file.name);
      return { file, message: { ...content, contentType, metadata: { filename: file.name } } };
    } catch (error) {
      this.#setAside(file, "unreadable", error);
      return undefined;
    }
  }

  async #store(read: readonly ReadFile[]): Promise<boolean> {
    if (read.length === 0) return true;
    try {
      await this.context.store(read.map(({ message }) => message));
      for (const { file } of read) file.stored = true;
    } catch (error) {
      if (read.length > 1) {
        // In halves, so that the store takes what it has room for, and a file that is too large is found.
        const half = Math.ceil(read.length / 2);
        return await this.#store(read.slice(0, half)) && await this.#store(read.slice(half));
      }
      const tooLarge = hasCode(error, "too_large");
      if (error instanceof StowlineError && !tooLarge) return false;
      this.#setAside(read[0]!.file, tooLarge ? "too_large" : "unreadable", error);
    }
    return true;
  }

  async #clear(file: WaitingFile, held: string): Promise<void> {
    try {
      await clearAway(this.setup, held, file);
      this.waiting.remove(file);
    } catch (error) {
      this.#setAside(file, "not_removed", error);
    }
  }

  #setAside(file: WaitingFile, cause: FileTrouble["cause"], error: unknown): void {
    if (error instanceof FileChanged || this.context.signal.aborted) return;
    if (!file.trouble && !file.stored) this.setup.leaveOut(cause);
    const doing = file.stored ? "clear a sent file from" : "read a file in";
    file.trouble = { cause, text: folderError(error, doing, this.#folder).message };
    // No retry makes a file smaller, and each would read all of it.
    file.retryAtMs = cause === "too_large" ? Infinity : this.setup.host.clock.monotonicMs() + RETRY_MS;
  }
}

/** Groups files for a commit each. A file that streams goes alone. */
function* commits(files: Iterable<WaitingFile>): Generator<WaitingFile[]> {
  let group: WaitingFile[] = [];
  let bytes = 0;
  for (const file of files) {
    const weight = file.size > CHUNK_BYTES ? Infinity : file.size;
    if (group.length > 0 && (group.length === MAX_COMMIT_FILES || bytes + weight > MAX_COMMIT_BYTES)) {
      yield group;
      group = [];
      bytes = 0;
    }
    group.push(file);
    bytes += weight;
  }
  if (group.length > 0) yield group;
}

// Without the character set that the table gives to text: nothing here knows it.
function mediaTypeOf(name: string): string {
  return getMimeType(name.toLowerCase())?.split(";")[0] ?? "application/octet-stream";
}
