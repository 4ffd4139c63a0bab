// Joins the launcher, the bundle and the runtime into one executable file.
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { gzipSync } from "node:zlib";
import { type Bundle, ENTRY_NAME } from "./bundle.ts";
import launcher from "./launcher.sh" with { type: "text" };
import { writeAtomically } from "./project.ts";
import type { Target } from "./runtime.ts";
import { ISOLATION_FLAGS, RUNTIME_FLAGS } from "./runtime_flags.ts";
import unpack from "./unpack.sh" with { type: "text" };

export function sha256(bytes: Uint8Array): string {
  return createHash("sha256").update(bytes).digest("hex");
}

/** Each file is a `SIZE NAME` line and its bytes, which `read` and `dd` take apart where there is no tar. */
function archive({ files }: Bundle): Uint8Array {
  const parts = files.flatMap(({ name, contents }) => [Buffer.from(`${contents.length} ${name}\n`), contents]);
  return gzipSync(Buffer.concat(parts));
}

function render(values: Record<string, string | number>): Uint8Array {
  const script = launcher.replace("# @UNPACK@\n", () => unpack).replace(/@([A-Z0-9_]+)@/g, (_, name: string) => {
    if (!(name in values)) throw new Error(`The launcher uses @${name}@, which single_file.ts does not define.`);
    return String(values[name]);
  });
  return Buffer.from(script);
}

export async function writeSingleFile(out: string, bundle: Bundle, target: Target, runtime: Uint8Array): Promise<void> {
  const app = archive(bundle);
  const [appSum, runtimeSum] = [sha256(app), sha256(runtime)];
  const header = (headerBytes: number): Uint8Array =>
    render({
      // The header states its own length, so that number has a fixed width.
      HEADER_BYTES: String(headerBytes).padStart(8),
      VERSION: bundle.version,
      PLATFORM: target.name,
      MACHINE: target.machine,
      FLAGS: [...ISOLATION_FLAGS, ...RUNTIME_FLAGS].map((flag) => `'${flag}'`).join(" "),
      ENTRY: ENTRY_NAME,
      APP_FILES: bundle.files.map(({ name }) => name).join(" "),
      APP_BYTES: app.length,
      APP_SHA256: appSum,
      APP_ID: appSum.slice(0, 24),
      RUNTIME_BYTES: runtime.length,
      RUNTIME_SHA256: runtimeSum,
      RUNTIME_ID: runtimeSum.slice(0, 24),
    });
  await writeAtomically(out, [header(header(0).length), app, runtime], 0o755);
}
