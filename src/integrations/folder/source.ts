import { join } from "node:path";
import { getMimeType } from "hono/utils/mime";
import { sleep } from "../../base/time/clock.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import type { IntegrationSetup, Source, SourceContext } from "../contract.ts";
import { checkWritable, folderError, look } from "./files.ts";
import { isTemporary, nameMatcher } from "./names.ts";
import { clearAway, FileChanged, storeFile, versionOf } from "./take.ts";
import { OpenFileTracker } from "./open_files.ts";

const POLL_MS = 500;
const MIN_POLL_MS = 100;
// The runtime gives a file's change time in whole seconds. If a file left sooner than this, the same file dropped again
// could have the same version, and pass for one that was sent.
const MIN_SETTLE_MS = 1050;
const MAX_FILES = 10_000;
const RETRY_MS = 3000;
// File events can be lost, so a file that seems to be open is not left for ever.
const ABANDONED_MS = 3_600_000;
const NOT_UTF8 = "Its name is not UTF-8. Rename it, or mount the share with iocharset=utf8.";

interface Found {
  readonly name: string;
  readonly version: string;
  readonly modifiedAt: number;
  /** Since when it has been at this version. */
  readonly sinceMs: number;
  stored?: boolean;
  problem?: string;
  retryAtMs?: number;
}

export function create(setup: IntegrationSetup): Source {
  const folder = setup.values.text("path");
  return {
    run: (context) => new FolderWatch(setup, context).run(),
    async test(): Promise<string> {
      const archive = setup.values.optional("archive");
      await checkWritable(folder);
      if (archive && await look(archive)) await checkWritable(archive);
      return `Files can be taken from ${folder}.`;
    },
  };
}

/** Polls, since a share gives no events for what other machines write. */
class FolderWatch {
  #found = new Map<string, Found>();
  readonly #folder: string;
  readonly #matches: (name: string) => boolean;

  constructor(private readonly setup: IntegrationSetup, private readonly context: SourceContext) {
    this.#folder = setup.values.text("path");
    this.#matches = nameMatcher(setup.values.list("pattern"));
  }

  async run(): Promise<void> {
    const { context, setup: { values, host: { clock } } } = this;
    const settleMs = Math.max(MIN_SETTLE_MS, values.durationMs("settle"));
    using writers = new OpenFileTracker(this.#folder);
    while (!context.signal.aborted) {
      const startedMs = clock.monotonicMs();
      await this.#scan(writers).catch((cause) => Promise.reject(folderError(cause, "read", this.#folder)));
      context.ready();
      const due = [...this.#found.values()]
        .filter(({ sinceMs, retryAtMs = 0 }) => startedMs - sinceMs >= settleMs && startedMs >= retryAtMs)
        .sort((a, b) => a.modifiedAt - b.modifiedAt || (a.name < b.name ? -1 : 1));
      let storeWorks = true;
      for (const file of due) {
        if (writers.isOpen(file.name) && startedMs - file.sinceMs < ABANDONED_MS) continue;
        if (context.signal.aborted || !(storeWorks = await this.#take(file))) break;
      }
      const stuck = [...this.#found.values()].filter(({ problem }) => problem);
      context.trouble(stuck[0] && `Files stuck in ${this.#folder}: ${stuck.length}. ${stuck[0].problem}`);
      await sleep(clock, storeWorks ? this.#nextLookInMs(startedMs, settleMs) : RETRY_MS, context.signal);
    }
  }

  /** Sooner than the next poll if a file will have settled by then. */
  #nextLookInMs(lookedMs: number, settleMs: number): number {
    const settlesMs = this.#found.values().map(({ sinceMs }) => sinceMs + settleMs).filter((atMs) => atMs > lookedMs);
    return Math.max(MIN_POLL_MS, Math.min(POLL_MS, Math.min(...settlesMs) - this.setup.host.clock.monotonicMs()));
  }

  async #scan(writers: OpenFileTracker): Promise<void> {
    const found = new Map<string, Found>();
    for await (const { name, isDirectory, isSymlink } of Deno.readDir(this.#folder)) {
      if (isDirectory || isSymlink || isTemporary(name) || !this.#matches(name)) continue;
      const info = await look(join(this.#folder, name));
      // The runtime lists such a name with replacement characters, and then cannot open it.
      if (!info && name.includes("\ufffd")) {
        found.set(name, { name, version: "", modifiedAt: 0, sinceMs: Infinity, problem: NOT_UTF8 });
      }
      if (!info?.isFile) continue;
      const [before, version, modifiedAt] = [this.#found.get(name), versionOf(info), info.mtime?.getTime() ?? 0];
      const sinceMs = this.setup.host.clock.monotonicMs();
      found.set(name, before?.version === version ? before : { name, version, modifiedAt, sinceMs });
      writers.note(name, info.size);
      if (found.size >= MAX_FILES) break;
    }
    for (const name of this.#found.keys()) if (!found.has(name)) writers.forget(name);
    this.#found = found;
  }

  /** False if the store takes nothing now: later files then wait too, so that they keep their order. */
  async #take(file: Found): Promise<boolean> {
    const { values, host: { clock } } = this.setup;
    const path = join(this.#folder, file.name);
    const contentType = values.optional("content_type") ?? mediaTypeOf(file.name);
    try {
      if (!file.stored) await storeFile(path, file.version, contentType, this.context);
      file.stored = true;
      await clearAway(path, file.version, values.optional("archive"));
      this.#found.delete(file.name);
    } catch (error) {
      if (error instanceof FileChanged || this.context.signal.aborted) return true;
      if (!file.stored && error instanceof StowlineError && !hasCode(error, "too_large")) return false;
      file.problem =
        folderError(error, file.stored ? "clear a sent file from" : "read a file in", this.#folder).message;
      // No retry makes a file smaller, and each would read all of it.
      file.retryAtMs = hasCode(error, "too_large") ? Infinity : clock.monotonicMs() + RETRY_MS;
    }
    return true;
  }
}

// Without the character set that the table gives to text: nothing here knows it.
function mediaTypeOf(name: string): string {
  return getMimeType(name.toLowerCase())?.split(";")[0] ?? "application/octet-stream";
}
