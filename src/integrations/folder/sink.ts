// A file is written under a hidden name, marked as complete, and then moved into place. The mark stays until the inbox
// has let the message go. So after a crash, a mark without its hidden file proves that the file was delivered, even if
// its consumer has taken it away since.
import { constants, open } from "node:fs/promises";
import { join } from "node:path";
import { getExtension } from "hono/utils/mime";
import { errnoOf } from "../../base/errors.ts";
import { writeAllAsync } from "../../base/files/io.ts";
import { DAY_MS } from "../../base/text/units.ts";
import type { IntegrationSetup, Sink, SinkMessage, SinkResult } from "../contract.ts";
import { messageKey } from "../digest.ts";
import { checkWritable, flush, folderError, ignoring, look, OWN_PREFIX } from "./files.ts";
import { holdFolder } from "./held_folder.ts";
import { MountGuard } from "./mount.ts";
import { safeName } from "./names.ts";
import { moveByLink, moveByRename, place } from "./place.ts";

const STALE_MS = 30 * DAY_MS;
/** How file systems refuse a name that is too long for them, or has characters that they lack. */
const BAD_NAME = ["ENAMETOOLONG", "EILSEQ", "EINVAL"];
const OWNER_WRITES = 0o200;
const PRIVATE = 0o600;
const OWN_FILE = /^\.stowline-[0-9a-f]{32}\.(part|done)$/;

/** Creates a folder sink. */
export function create({ values, limits, host: { clock } }: IntegrationSetup): Sink {
  const root = values.text("path");
  const mode = values.optional("mode");
  const permissions = mode === undefined ? undefined : parseInt(mode, 8);
  // A file that its owner cannot open for writing cannot be announced by a close.
  const readOnly = permissions !== undefined && (permissions & OWNER_WRITES) === 0;
  const move = values.text("event") === "moved_to" || readOnly ? moveByRename : moveByLink;
  const mount = new MountGuard(root);
  let swept = false;

  async function write(message: SinkMessage, part: string, signal: AbortSignal): Promise<void> {
    try {
      using file = await Deno.open(part, {
        write: true,
        createNew: true,
        mode: mode === undefined ? undefined : PRIVATE,
      });
      for await (const chunk of message.chunks()) {
        signal.throwIfAborted();
        await writeAllAsync(file, chunk);
      }
      if (permissions !== undefined) await setPermissions(part, permissions);
      await file.sync();
    } catch (error) {
      await Deno.remove(part).catch(() => {});
      throw error;
    }
  }

  async function moveIntoPlace(message: SinkMessage, part: string, folder: string): Promise<string> {
    const key = messageKey(message);
    try {
      return await place(part, folder, nameOf(message), key.slice(0, 8), move);
    } catch (error) {
      if (!BAD_NAME.includes(errnoOf(error) ?? "")) throw error;
      return await place(part, folder, `${key}.${extensionOf(message)}`, key.slice(0, 8), move);
    }
  }

  async function deliver(message: SinkMessage, signal: AbortSignal): Promise<SinkResult> {
    const key = messageKey(message);
    await mount.check();
    await using held = await holdFolder(root, limits);
    const part = join(held.path, `${OWN_PREFIX}${key}.part`);
    const markName = `${OWN_PREFIX}${key}.done`;
    const mark = join(held.path, markName);
    const sender = values.flag("per_sender") ? safeName(message.from) : "";
    const marked = await look(mark);
    const leftover = await look(part);
    if (!marked) {
      if (leftover) await Deno.remove(part);
      await write(message, part, signal);
      await flush(held.path);
      await Deno.writeFile(mark, new Uint8Array(0), { createNew: true });
      await flush(held.path);
    }
    if (sender) await Deno.mkdir(join(held.path, sender)).catch(ignoring("EEXIST"));
    await using ofSender = sender ? await holdFolder(join(root, sender), limits) : undefined;
    const folder = (ofSender ?? held).path;
    let name: string | undefined;
    if (marked && (leftover?.nlink ?? 1) > 1) await Deno.remove(part);
    else if (!marked || leftover) {
      name = await moveIntoPlace(message, part, folder).catch(async (error) => {
        // The hidden file was removed, or the folder replaced. Left alone, the mark would pass for proof of delivery.
        if (!await look(part)) await Deno.remove(mark).catch(ignoring("ENOENT"));
        throw error;
      });
    }
    for (const changed of new Set([folder, held.path])) await flush(changed);
    const where = join(root, sender);
    const answer = name ? `Wrote ${join(where, name)}` : `Wrote it to ${where} in an attempt that was cut off`;
    return { kind: "taken", answer, afterAck: () => removeMark(markName).catch(() => {}) };
  }

  async function removeMark(name: string): Promise<void> {
    await using held = await holdFolder(root, limits);
    await Deno.remove(join(held.path, name));
    await sweep(held.path);
  }

  /** Removes what a crash left of messages that never came again. */
  async function sweep(folder: string): Promise<void> {
    if (swept) return;
    swept = true;
    for await (const { name } of Deno.readDir(folder)) {
      const writtenAt = OWN_FILE.test(name) && (await look(join(folder, name)))?.mtime;
      if (!writtenAt || clock.wallMs() - writtenAt.getTime() < STALE_MS) continue;
      // The mark first: by itself it would say that the file was delivered.
      await Deno.remove(join(folder, name.replace(/part$/, "done"))).catch(ignoring("ENOENT"));
      await Deno.remove(join(folder, name)).catch(ignoring("ENOENT"));
    }
  }

  return {
    async open(): Promise<void> {
      await checkWritable(root, limits);
      await mount.check();
    },
    deliver: (message, signal) =>
      deliver(message, signal).catch((cause): SinkResult => {
        const problem = folderError(cause, "write to", root).message;
        // Only a file that is too large for the file system is the message's own fault.
        return { kind: errnoOf(cause) === "EFBIG" ? "failed" : "later", problem };
      }),
    test: () => checkWritable(root, limits).then(() => `Files can be written to ${root}.`),
  };
}

/** Never through a link that has taken the file's place. */
async function setPermissions(path: string, permissions: number): Promise<void> {
  await using file = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  await file.chmod(permissions);
}

function nameOf(message: SinkMessage): string {
  const { id, heading: { metadata } } = message;
  return safeName(metadata.filename ?? "") || safeName(`${id.replace(/[/\\]/g, "_")}.${extensionOf(message)}`);
}

function extensionOf({ heading: { contentType } }: SinkMessage): string {
  const mediaType = contentType.split(";")[0]!.trim().toLowerCase();
  return mediaType.includes("hl7-v2") ? "hl7" : getExtension(mediaType) ?? "bin";
}
