import { basename, dirname, join } from "node:path";
import { StowlineError } from "../../base/errors.ts";
import { removeIfPresent, statIfPresent } from "../../base/files/io.ts";
import { writeNewFile } from "../../base/files/new_file.ts";
import type { Config } from "../../config/schema.ts";
import {
  bytesOf,
  findLabel,
  isLabelSignedBy,
  readRelease,
  type ReleaseLabel,
} from "../../sites/upgrade/release_file.ts";

const COPY_PREFIX = "release-";

/** Throws unless the site's `release_key` signed this label. */
export function requireSigned({ path, remote }: Config, label: ReleaseLabel): void {
  if (remote.release_key && isLabelSignedBy(remote.release_key, label)) return;
  throw new StowlineError(
    "forbidden",
    remote.release_key
      ? `The release is not signed by the site's release_key, ${remote.release_key}. Sign it with that key.`
      : "The site has no key to verify a release with. It needs this line under [remote] in " +
        `${path}, with the key that \`stowline release key\` printed: release_key = "stowline-public-…"`,
  );
}

/**
 * The file by which this user may run a stored release. Whoever owns the data folder can put anything in it, so another
 * user, such as root beside the service, runs a verified copy of their own.
 */
export async function trustedFile(config: Config, file: string): Promise<string> {
  if (Deno.statSync(config.storage.dir).uid === Deno.uid()) return file;
  const label = await findLabel(file) ?? await readRelease(file);
  // The launcher has made sure that only this user can write where the runtime is.
  const ownDir = dirname(Deno.execPath());
  const copy = join(ownDir, COPY_PREFIX + label.sha256);
  if (statIfPresent(copy)) return copy;

  requireSigned(config, label);
  if (!basename(file).endsWith(`-${label.version}`)) throw altered(file);
  const draft = `${copy}.${Deno.pid}`;
  try {
    await writeNewFile(draft, async (write) => {
      for await (const chunk of bytesOf(file)) await write(chunk);
    });
    if ((await readRelease(draft, file)).sha256 !== label.sha256) throw altered(file);
    Deno.renameSync(draft, copy);
  } finally {
    removeIfPresent(draft);
  }
  for (const { name } of Deno.readDirSync(ownDir)) {
    if (name.startsWith(COPY_PREFIX) && !name.startsWith(basename(copy))) removeIfPresent(join(ownDir, name));
  }
  return copy;
}

function altered(file: string): StowlineError {
  return new StowlineError("forbidden", `${file} has been altered.`);
}
