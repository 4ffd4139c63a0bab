// What every task script needs: the checkout's files, child processes, and one way to fail.
import { existsSync, readdirSync } from "node:fs";
import { dirname, join, relative, resolve } from "node:path";
import { fileURLToPath } from "node:url";

export const ROOT: string = resolve(fileURLToPath(new URL("../..", import.meta.url)));

/** A failure whose message is the whole story, so it is printed without a stack. */
export class TaskError extends Error {}

export async function runTask(task: () => Promise<void>): Promise<void> {
  try {
    await task();
  } catch (error) {
    const isUsage = error instanceof Error && "code" in error && String(error.code).startsWith("ERR_PARSE_ARGS");
    if (!isUsage && !(error instanceof TaskError)) throw error;
    console.error(isUsage ? `${error.message}. docs/contribute/building.md lists the options.` : error.message);
    Deno.exit(isUsage ? 2 : 1);
  }
}

/** Runs the pinned Deno on this terminal, and says whether it succeeded. */
export async function deno(args: string[], env: Record<string, string> = {}): Promise<boolean> {
  return (await new Deno.Command(Deno.execPath(), { args, env, cwd: ROOT }).spawn().status).success;
}

/** Runs a program for its standard output. */
export async function capture(program: string, args: string[], cwd: string = ROOT): Promise<string> {
  const { success, stdout, stderr } = await new Deno.Command(program, { args, cwd }).output();
  if (!success) throw new TaskError(`${program} ${args[0]} failed:\n${new TextDecoder().decode(stderr)}`);
  return new TextDecoder().decode(stdout);
}

/** Tasks run in the checkout, but a path on the command line is relative to where it was typed. */
export function userPath(path: string): string {
  return resolve(Deno.env.get("INIT_CWD") ?? ".", path);
}

/** The files under `folder`, sorted and relative to `root`. */
export function filesUnder(root: string, folder: string): string[] {
  if (!existsSync(join(root, folder))) return [];
  return readdirSync(join(root, folder), { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(root, join(entry.parentPath, entry.name)))
    .sort();
}

/** `main.ts` and the modules that the package exports. */
export function entryFiles(root: string): string[] {
  return readdirSync(root).filter((name) => name.endsWith(".ts")).sort();
}

export async function readJson<T>(path: string): Promise<T> {
  return JSON.parse(await Deno.readTextFile(path)) as T;
}

export async function withTempDir<T>(use: (dir: string) => Promise<T>): Promise<T> {
  const dir = await Deno.makeTempDir({ prefix: "stowline-" });
  try {
    return await use(dir);
  } finally {
    await Deno.remove(dir, { recursive: true });
  }
}

/** A reader, or a second writer, sees the old file or the new one and never a part. */
export async function writeAtomically(path: string, parts: Uint8Array[], mode: number = 0o644): Promise<void> {
  await Deno.mkdir(dirname(path), { recursive: true });
  const partial = `${path}.${crypto.randomUUID()}.partial`;
  try {
    for (const part of parts) await Deno.writeFile(partial, part, { append: true });
    await Deno.chmod(partial, mode);
    await Deno.rename(partial, path);
  } finally {
    if (existsSync(partial)) await Deno.remove(partial);
  }
}
