// A release is an executable followed by a label of fixed size, which says what it is and who signed it. The launcher
// never reads that far, so a release also runs, and can be installed by hand.
import { createHash } from "node:crypto";
import * as v from "valibot";
import { utf8 } from "../../base/bytes/bytes.ts";
import { errnoOf, StowlineError } from "../../base/errors.ts";
import { readFull } from "../../base/files/io.ts";
import type { Shape } from "../../base/shapes.ts";
import { VERSION_FORM } from "../../base/version.ts";
import { isSignedBy, signText } from "../../crypto/signing.ts";

export const LABEL_BYTES = 512;
const LABEL_START = "\n# stowline release ";

/** What a release says of itself. */
export const RELEASE_LABEL = v.object({
  version: v.pipe(v.string(), v.regex(VERSION_FORM)),
  platform: v.pipe(v.string(), v.regex(/^[a-z0-9-]{1,30}$/)),
  /** Of the executable, without the label. */
  sha256: v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/)),
  signature: v.pipe(v.string(), v.maxLength(100)),
});
export type ReleaseLabel = Shape<typeof RELEASE_LABEL>;
type Signed = Omit<ReleaseLabel, "signature">;

function signedText({ version, platform, sha256 }: Signed): string {
  return `stowline release 1\n${version}\n${platform}\n${sha256}\n`;
}

/** The bytes that turn an executable into a release. */
export function makeLabel(signed: Signed, privateKey: string): Uint8Array {
  const label: ReleaseLabel = { ...signed, signature: signText(privateKey, signedText(signed)) };
  return utf8(`${(LABEL_START + JSON.stringify(label)).padEnd(LABEL_BYTES - 1)}\n`);
}

export function isLabelSignedBy(publicKey: string, label: ReleaseLabel): boolean {
  return isSignedBy(publicKey, signedText(label), label.signature);
}

/** The label at the end of a file, if it has one. Nothing has been verified. */
export async function findLabel(path: string): Promise<ReleaseLabel | undefined> {
  using file = await openRelease(path);
  if ((await file.stat()).size < LABEL_BYTES) return undefined;
  await file.seek(-LABEL_BYTES, Deno.SeekMode.End);
  const text = new TextDecoder().decode(await readFull(file, new Uint8Array(LABEL_BYTES)));
  if (!text.startsWith(LABEL_START)) return undefined;
  return await Promise.try(() => v.parse(RELEASE_LABEL, JSON.parse(text.slice(LABEL_START.length))))
    .catch(() => undefined);
}

/** The label of a release whose executable matches it. The signature has not been verified. */
export async function readRelease(path: string, shownAs: string = path): Promise<ReleaseLabel> {
  const label = await findLabel(path);
  if (!label) {
    const advice = "Sign the executable with `stowline release sign`, and use the file that this writes.";
    throw new StowlineError("invalid_request", `${shownAs} is not a signed release, or was cut short. ${advice}`);
  }
  const hash = createHash("sha256");
  for await (const chunk of bytesOf(path, LABEL_BYTES)) hash.update(chunk);
  if (hash.digest("hex") === label.sha256) return label;
  throw new StowlineError("invalid_request", `${shownAs} has changed since it was signed. Copy it or sign it again.`);
}

/** A file's bytes, but for some at its end. */
export async function* bytesOf(path: string, exceptLast = 0): AsyncGenerator<Uint8Array> {
  using file = await openRelease(path);
  let left = (await file.stat()).size - exceptLast;
  while (left > 0) {
    const chunk = await readFull(file, new Uint8Array(Math.min(left, 65_536)));
    if (chunk.length === 0) return;
    left -= chunk.length;
    yield chunk;
  }
}

async function openRelease(path: string): Promise<Deno.FsFile> {
  try {
    if ((await Deno.stat(path)).isFile) return await Deno.open(path);
  } catch (cause) {
    throw new StowlineError("not_found", `${path} cannot be read (${errnoOf(cause)}). Check its name.`, { cause });
  }
  throw new StowlineError("invalid_request", `${path} is not a file. Name the file for the sites' platform.`);
}
