// A file is written under a hidden name, marked as complete, and then moved into place. The mark stays until the inbox
// has let the message go. So after a crash, a mark without its hidden file proves that the file was delivered, even if
// its consumer has taken it away since.
import { join } from "node:path";
import { getExtension } from "hono/utils/mime";
import { writeAllAsync } from "../../base/files/io.ts";
import { DAY_MS } from "../../base/text/units.ts";
import type { IntegrationSetup, Sink, SinkMessage, SinkResult } from "../contract.ts";
import { messageKey } from "../digest.ts";
import { checkWritable, flush, folderError, ignoring, look, OWN_PREFIX } from "./files.ts";
import { safeName } from "./names.ts";
import { moveByLink, place } from "./place.ts";

const STALE_MS = 30 * DAY_MS;
const OWN_FILE = /^\.stowline-[0-9a-f]{32}\.(part|done)$/;

/** Creates a folder sink. */
export function create({ values, host: { clock } }: IntegrationSetup): Sink {
  const root = values.text("path");
  const mode = values.optional("mode");
  let swept = false;

  async function write(message: SinkMessage, part: string, signal: AbortSignal): Promise<void> {
    const permissions = mode === undefined ? undefined : parseInt(mode, 8);
    try {
      using file = await Deno.open(part, { write: true, createNew: true, mode: permissions });
      for await (const chunk of message.chunks()) {
        signal.throwIfAborted();
        await writeAllAsync(file, chunk);
      }
      if (permissions !== undefined) await Deno.chmod(part, permissions);
      await file.sync();
    } catch (error) {
      await Deno.remove(part).catch(() => {});
      throw error;
    }
  }

  async function deliver(message: SinkMessage, signal: AbortSignal): Promise<SinkResult> {
    const key = messageKey(message);
    const part = join(root, `${OWN_PREFIX}${key}.part`);
    const mark = join(root, `${OWN_PREFIX}${key}.done`);
    const folder = values.flag("per_sender") ? join(root, safeName(message.from)) : root;
    const marked = await look(mark);
    const leftover = await look(part);
    if (!marked) {
      if (leftover) await Deno.remove(part);
      await write(message, part, signal);
      await flush(root);
      await Deno.writeFile(mark, new Uint8Array(0), { createNew: true });
      await flush(root);
    }
    if (marked && (leftover?.nlink ?? 1) > 1) await Deno.remove(part);
    else if (!marked || leftover) {
      if (folder !== root) await Deno.mkdir(folder).catch(ignoring("EEXIST"));
      await place(part, folder, nameOf(message), key.slice(0, 8), moveByLink);
    }
    for (const changed of new Set([folder, root])) await flush(changed);
    return { kind: "taken", afterAck: () => Deno.remove(mark).then(sweep).catch(() => {}) };
  }

  /** Removes what a crash left of messages that never came again. */
  async function sweep(): Promise<void> {
    if (swept) return;
    swept = true;
    for await (const { name } of Deno.readDir(root)) {
      const writtenAt = OWN_FILE.test(name) && (await look(join(root, name)))?.mtime;
      if (!writtenAt || clock.wallMs() - writtenAt.getTime() < STALE_MS) continue;
      // The mark first: by itself it would say that the file was delivered.
      await Deno.remove(join(root, name.replace(/part$/, "done"))).catch(ignoring("ENOENT"));
      await Deno.remove(join(root, name)).catch(ignoring("ENOENT"));
    }
  }

  return {
    open: () => checkWritable(root),
    deliver: (message, signal) =>
      deliver(message, signal).catch((cause) => Promise.reject(folderError(cause, "write to", root))),
    test: () => checkWritable(root).then(() => `Files can be written to ${root}.`),
  };
}

function nameOf({ id, heading: { metadata, contentType } }: SinkMessage): string {
  const mediaType = contentType.split(";")[0]!.trim().toLowerCase();
  const extension = mediaType.includes("hl7-v2") ? "hl7" : getExtension(mediaType) ?? "bin";
  return safeName(metadata.filename ?? "") || safeName(`${id.replace(/[/\\]/g, "_")}.${extension}`);
}
