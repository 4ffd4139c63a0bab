import { lchownSync } from "node:fs";
import { dirname } from "node:path";

/**
 * As root, gives a file to the owner of `model`, as SQLite does with its own. Otherwise a command under sudo would leave
 * files that the service's user cannot open.
 */
export function shareOwner(path: string, model: string = dirname(path)): void {
  if (Deno.uid() !== 0) return;
  try {
    const file = Deno.lstatSync(path);
    const { uid, gid } = Deno.statSync(model);
    // A link in a folder that another user can write to may lead anywhere.
    if (file.uid !== 0 || (uid === 0 && gid === file.gid) || file.isSymlink || (file.isFile && file.nlink !== 1)) {
      return;
    }
    lchownSync(path, uid!, gid!);
  } catch {
    // The file system has no owners, this root may not give files away, or the file has just been removed.
  }
}
