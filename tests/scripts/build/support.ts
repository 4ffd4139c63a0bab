import { dirname, join } from "node:path";
import { gzipSync } from "node:zlib";
import { findTarget, type Target } from "../../../scripts/build/runtime.ts";
import { writeSingleFile } from "../../../scripts/build/single_file.ts";

export interface Outcome {
  code: number;
  stdout: string;
  stderr: string;
}

export async function run(program: string, args: string[], options: Deno.CommandOptions = {}): Promise<Outcome> {
  const { code, stdout, stderr } = await new Deno.Command(program, { args, ...options }).output().catch((cause) => {
    throw new Error(`Cannot start ${program}. .ci/run lists the Debian packages that the tests need.`, { cause });
  });
  return { code, stdout: new TextDecoder().decode(stdout), stderr: new TextDecoder().decode(stderr) };
}

/**
 * Runs a single file with `env` as its whole environment. It goes through sh because exec of a file just written
 * fails with ETXTBSY if a parallel test forked while the file was open.
 */
export function launch(file: string, env: Record<string, string>, args: string[] = ["--version"]): Promise<Outcome> {
  return run("/bin/sh", [file, ...args], { env, clearEnv: true, cwd: dirname(file) });
}

export async function writeTree(root: string, files: Record<string, string>): Promise<void> {
  for (const [path, text] of Object.entries(files)) {
    await Deno.mkdir(dirname(join(root, path)), { recursive: true });
    await Deno.writeTextFile(join(root, path), text);
  }
}

/** Prints the unpacked program, so that a test of the launcher alone need not unpack 96 MB. */
const PRINTING_RUNTIME = '#!/bin/sh\nfor arg; do case $arg in *.mjs) cat "${arg%/*}"/*.mjs ;; esac; done\n';

/** The real launcher around a tiny runtime and a program that is just `text`. */
export async function writeSmallFile(
  file: string,
  { text = "program", runtime, target = findTarget() }: { text?: string; runtime?: Uint8Array; target?: Target } = {},
): Promise<string> {
  const encode = (value: string): Uint8Array => new TextEncoder().encode(value);
  const files = [{ name: "main.mjs", contents: encode(text) }, { name: "part.mjs", contents: encode("\n") }];
  await writeSingleFile(file, { files, inputs: [] }, target, gzipSync(runtime ?? encode(PRINTING_RUNTIME)));
  return file;
}
