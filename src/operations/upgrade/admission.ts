// Whether a site takes a release. It goes by the site's own config and the signature alone, never by the hub's word.
import { join } from "node:path";
import { StowlineError } from "../../base/errors.ts";
import { removeIfPresent } from "../../base/files/io.ts";
import { writeNewFile } from "../../base/files/new_file.ts";
import { MIB } from "../../base/bytes/bytes.ts";
import { isNewer, PLATFORM, VERSION } from "../../base/version.ts";
import type { Config } from "../../config/schema.ts";
import { refusalOf } from "../../fleet/permission.ts";
import type { ReleaseOffer } from "../../sites/upgrade/messages.ts";
import { readRelease } from "../../sites/upgrade/release_file.ts";
import type { ReleaseFolder } from "../../sites/upgrade/release_folder.ts";
import { canSwitch, isSingleFile } from "./process.ts";
import { requireSigned } from "./verify.ts";

/** Throws the reason if the site runs no release from its hub. */
export function requireAllowed(config: Config): void {
  const refusal = refusalOf(config, "upgrade");
  if (refusal) throw refusal;
}

/** Throws the reason if the site will not run this release. */
export function requireWelcome(config: Config, { label, size }: ReleaseOffer): void {
  requireAllowed(config);
  requireSigned(config, label);
  const refuse = (reason: string): never => {
    throw new StowlineError("forbidden", reason);
  };
  if (label.platform !== PLATFORM) {
    refuse(`The release is for ${label.platform}, and the site is ${PLATFORM}. Send the file for that platform.`);
  }
  if (isNewer(VERSION, label.version)) {
    refuse(`The release ${label.version} is older than the site's ${VERSION}. Build it again with a higher version.`);
  }
  if (!isSingleFile()) refuse("The site does not run from the single file, so it has to be upgraded by hand.");
  if (!canSwitch()) {
    refuse('The site did not allow "upgrade" when its node started, so that may start no program. Restart the node.');
  }
  if (size > config.limits.max_message_bytes) {
    const line = `max_message_bytes = "${Math.ceil(size / MIB)}MiB"`;
    refuse(`The release is too large for the site. It needs this line under [limits] in ${config.path}: ${line}`);
  }
}

/** Writes a release into the folder. It gets its name only once it is on the disk, and is the one that was signed. */
export async function keepRelease(
  folder: ReleaseFolder,
  { label }: ReleaseOffer,
  chunks: AsyncIterable<Uint8Array>,
): Promise<void> {
  const draft = join(folder.dir, "arriving");
  folder.create();
  folder.tidy();
  try {
    await writeNewFile(draft, async (write) => {
      for await (const chunk of chunks) await write(chunk);
    });
    if (JSON.stringify(await readRelease(draft, "The release")) !== JSON.stringify(label)) {
      throw new StowlineError("forbidden", "The release is not the one that was signed. Send it again.");
    }
    Deno.chmodSync(draft, 0o700);
    folder.moveIn(draft, folder.fileOf(label.version));
  } finally {
    removeIfPresent(draft);
  }
}
