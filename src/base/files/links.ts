import { basename, dirname, isAbsolute, join } from "node:path";
import { errnoOf } from "../errors.ts";

/** As many as Linux follows. */
const MAX_LINKS = 40;

/** Where an absolute path leads, or would lead once its missing parts are made. It follows a link to nothing too. */
export async function followLinks(path: string, linksLeft = MAX_LINKS): Promise<string> {
  try {
    return await Deno.realPath(path);
  } catch (error) {
    if (errnoOf(error) !== "ENOENT" || linksLeft === 0) throw error;
  }
  const folder = await followLinks(dirname(path), linksLeft);
  const place = join(folder, basename(path));
  const target = await Deno.readLink(place).catch(() => undefined);
  if (target === undefined) return place;
  // Not `join`, which would drop a `..` before the link in front of it is followed.
  return await followLinks(isAbsolute(target) ? target : `${folder}/${target}`, linksLeft - 1);
}
