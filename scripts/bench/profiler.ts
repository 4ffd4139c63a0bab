import { basename, join } from "node:path";
import { bundle, ENTRY_NAME } from "../build/bundle.ts";
import { filesUnder, readJson, ROOT, TaskError } from "../build/project.ts";
import { ISOLATION_FLAGS, RUNTIME_FLAGS } from "../build/runtime_flags.ts";
import { textTable } from "../harness/table.ts";

const TOP = 25;

export interface CpuProfile {
  readonly nodes: {
    id: number;
    children?: number[];
    callFrame: { functionName: string; url: string; lineNumber: number };
  }[];
  readonly samples: number[];
  /** Microseconds before each sample. */
  readonly timeDeltas: number[];
}

/** Runs the nodes from the executable's own bundle and flags, with V8's sampling profiler on. */
export class Profiler {
  /** The source file of each line of the bundle, from esbuild's comments. */
  readonly #sources = new Map<string, string[]>();

  private constructor(private readonly dir: string) {}

  static async create(dir: string): Promise<Profiler> {
    const profiler = new Profiler(dir);
    for (const { name, contents } of (await bundle(ROOT)).files) {
      await Deno.writeFile(join(dir, name), contents);
      let source = name;
      const lines = new TextDecoder().decode(contents).split("\n");
      profiler.#sources.set(
        name,
        lines.map((line) => source = /^\/\/ (?:node_modules\/)?(\S+\.\w+)$/.exec(line)?.[1] ?? source),
      );
    }
    return profiler;
  }

  program(node: string): string[] {
    const profiling = ["--cpu-prof", `--cpu-prof-dir=${join(this.dir, node)}`];
    return [Deno.execPath(), "run", ...ISOLATION_FLAGS, ...RUNTIME_FLAGS, ...profiling, join(this.dir, ENTRY_NAME)];
  }

  /** The top of each node's self time since the last report. */
  async report(title: string): Promise<string> {
    const parts: string[] = [];
    for (
      const node of Array.from(Deno.readDirSync(this.dir)).filter((each) => each.isDirectory).map(({ name }) => name)
        .sort()
    ) {
      const files = filesUnder(this.dir, node).filter((file) => file.endsWith(".cpuprofile"));
      if (files.length === 0) continue;
      const profiles = await Promise.all(files.map((file) => readJson<CpuProfile>(join(this.dir, file))));
      await Deno.remove(join(this.dir, node), { recursive: true });
      const times = selfTimesMs(profiles, (url, line) => this.#sources.get(basename(url))?.[line] ?? url);
      const busyMs = times.reduce((sum, [, ms]) => sum + ms, 0);
      const rows = times.slice(0, TOP).map(([name, ms]) => [ms.toFixed(0), `${(100 * ms / busyMs).toFixed(1)}%`, name]);
      const table = textTable([["self ms", "share", "function"], ...rows]);
      parts.push(`${title}, ${node}: ${busyMs.toFixed(0)} ms, with start-up and warm-up\n\n${table}\n`);
    }
    if (parts.length === 0) throw new TaskError(`No node of ${title} wrote a profile.`);
    return parts.join("\n");
  }
}

/** The largest first, without idle time. */
export function selfTimesMs(
  profiles: readonly CpuProfile[],
  sourceOf: (url: string, line: number) => string,
): [string, number][] {
  const times = new Map<string, number>();
  for (const { nodes, samples, timeDeltas } of profiles) {
    const names = new Map(nodes.map(({ id, callFrame: { functionName, url, lineNumber } }) => {
      return [id, `${functionName || "(anonymous)"} ${sourceOf(url, lineNumber)}`.trim()];
    }));
    // A native function has no file, and a name such as `run` says little without its caller.
    const natives = new Set(nodes.filter(({ callFrame }) => callFrame.url === "").map(({ id }) => id));
    for (const { id, children = [] } of nodes.filter(({ id }) => !natives.has(id))) {
      for (const child of children) {
        if (natives.has(child)) names.set(child, `${names.get(child)}, from ${names.get(id)}`);
      }
    }
    samples.forEach((id, index) =>
      times.set(names.get(id)!, (times.get(names.get(id)!) ?? 0) + timeDeltas[index]! / 1000)
    );
  }
  times.delete("(idle)");
  return [...times].sort((a, b) => b[1] - a[1]);
}
