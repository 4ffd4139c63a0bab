import { basename } from "node:path";
import { isTemporary } from "./names.ts";

const MAX_TRACKED = 20_000;

/**
 * Which files a program on this machine has open for writing, from Linux's file events. It is what tells a writer that
 * has stalled from one that has finished. Without events, it knows of none.
 */
export class OpenFileTracker implements Disposable {
  /** For each file, whether it is open, and its size when it last was not. */
  readonly #files = new Map<string, { open: boolean; closedSize: number }>();
  #events: Deno.FsWatcher | undefined;

  constructor(folder: string) {
    if (Deno.build.os === "linux") this.#follow(folder).catch(() => this.#files.clear());
  }

  isOpen(name: string): boolean {
    return this.#files.get(name)?.open ?? false;
  }

  /** For a file that was there before the events began. */
  note(name: string, size: number): void {
    if (!this.#files.has(name)) this.#set(name, false, size);
  }

  forget(name: string): void {
    this.#files.delete(name);
  }

  [Symbol.dispose](): void {
    try {
      this.#events?.close();
    } catch {
      // The events have ended by themselves.
    }
  }

  async #follow(folder: string): Promise<void> {
    this.#events = Deno.watchFs(folder, { recursive: false });
    for await (const { kind, paths, flag } of this.#events) {
      if (flag === "rescan") this.#files.clear();
      else if (paths.length === 1 && !isTemporary(basename(paths[0]!))) this.#hear(kind, paths[0]!);
    }
  }

  #hear(kind: Deno.FsEvent["kind"], path: string): void {
    const [name, size] = [basename(path), sizeOf(path)];
    if (size === undefined) this.forget(name);
    // A hard link is created too, with its content and never to be closed.
    else if (kind === "create") this.#set(name, size === 0, NaN);
    // The runtime's name for a close after writing is `access`.
    else if (kind === "access" || kind === "rename") this.#set(name, false, size);
    // A change of owner or mode is a `modify` as well, but leaves the size alone.
    else if (kind === "modify" && size !== (this.#files.get(name)?.closedSize ?? size)) this.#set(name, true, NaN);
  }

  #set(name: string, open: boolean, closedSize: number): void {
    if (this.#files.has(name) || this.#files.size < MAX_TRACKED) this.#files.set(name, { open, closedSize });
  }
}

function sizeOf(path: string): number | undefined {
  try {
    return Deno.lstatSync(path).size;
  } catch {
    return undefined;
  }
}
