import { createHash } from "node:crypto";
import { errnoOf, StowlineError } from "../../base/errors.ts";
import { createFile } from "../../base/files/io.ts";
import { writeNewFile } from "../../base/files/new_file.ts";
import { quote, readTextFile } from "../../base/text/text.ts";
import { VERSION_FORM } from "../../base/version.ts";
import { generateSigningKey, isPublicKey, publicKeyOf } from "../../crypto/signing.ts";
import { bytesOf, findLabel, LABEL_BYTES, makeLabel } from "../../sites/upgrade/release_file.ts";

const PLATFORMS = ["linux-x64", "linux-arm64"];
/** The launcher's second line. */
const HEADING = /^#!\/bin\/sh\n# Stowline (\S+) for (\S+)\n/;

/** Which executable to sign, and with which key. */
export interface SignRequest {
  readonly executable: string;
  readonly keyFile: string;
  readonly out: string;
  /** For an executable that does not state them itself. */
  readonly version?: string;
  readonly platform?: string;
}

/** A release that was written. */
export interface SignedRelease {
  readonly file: string;
  readonly version: string;
  readonly platform: string;
  readonly sha256: string;
  readonly release_key: string;
}

/** Writes a new private key, and returns its public half. */
export function makeReleaseKey(file: string): string {
  const key = generateSigningKey();
  try {
    createFile(file, `${key}\n`, 0o600);
  } catch (cause) {
    throw cannotWrite(file, cause);
  }
  return publicKeyOf(key)!;
}

/** Writes the executable with a signed label. One that is a release already gets the new label in place of its own. */
export async function signRelease(request: SignRequest): Promise<SignedRelease> {
  const { executable, keyFile, out } = request;
  const key = readPrivateKey(keyFile);
  const { version, platform } = await identify(request);
  const oldLabelBytes = await findLabel(executable) ? LABEL_BYTES : 0;
  const sha256 = await writeNewFile(out, async (write) => {
    const hash = createHash("sha256");
    for await (const chunk of bytesOf(executable, oldLabelBytes)) {
      hash.update(chunk);
      await write(chunk);
    }
    const sha256 = hash.digest("hex");
    await write(makeLabel({ version, platform, sha256 }, key));
    return sha256;
  }).catch((cause) => Promise.reject(cannotWrite(out, cause)));
  // A stick's file system may have no modes.
  await Deno.chmod(out, 0o755).catch(() => {});
  return { file: out, version, platform, sha256, release_key: publicKeyOf(key)! };
}

function readPrivateKey(file: string): string {
  const advice = "Name the file that `stowline release key` wrote.";
  const key = readTextFile(file, "bad_key", advice).trim();
  if (publicKeyOf(key)) return key;
  const holds = isPublicKey(key) ? "the public half of a key" : "no release key";
  throw new StowlineError("bad_key", `${file} holds ${holds}. ${advice}`);
}

async function identify({ executable, ...given }: SignRequest): Promise<{ version: string; platform: string }> {
  const chunks = bytesOf(executable);
  const start = new TextDecoder().decode((await chunks.next()).value);
  await chunks.return(undefined);
  const [, statedVersion, statedPlatform] = HEADING.exec(start) ?? [];
  const version = given.version ?? statedVersion;
  const platform = given.platform ?? statedPlatform;
  const refusal = (problem: string): StowlineError => new StowlineError("invalid_request", problem);
  if (!version || !platform) {
    throw refusal(
      `${executable} does not state its version and platform. Name a file from \`npm run build\`, ` +
        "or give --version and --platform.",
    );
  }
  if (!VERSION_FORM.test(version)) throw refusal(`${quote(version)} is not a version such as 1.2.3 or 1.2.3-rc.1.`);
  if (!PLATFORMS.includes(platform)) {
    throw refusal(`The platform is ${PLATFORMS.join(" or ")}, not ${quote(platform)}.`);
  }
  if (statedVersion && (version !== statedVersion || platform !== statedPlatform)) {
    throw refusal(
      `${executable} is version ${statedVersion} for ${statedPlatform}, and cannot be signed as another. ` +
        `Build one with \`npm run build -- --version ${version} --target ${platform}\`.`,
    );
  }
  return { version, platform };
}

function cannotWrite(file: string, cause: unknown): unknown {
  const errno = errnoOf(cause);
  if (errno === "EEXIST") return new StowlineError("conflict", `${file} exists. Name a new file.`);
  if (!errno) return cause;
  return new StowlineError("backend", `${file} cannot be written (${errno}). Check its folder.`, { cause });
}
