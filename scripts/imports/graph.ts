// Who imports what, as Deno's own parser sees it: type-only and dynamic imports included.
import { isBuiltin } from "node:module";
import { join, relative } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { capture, entryFiles, filesUnder, TaskError, withTempDir } from "../build/project.ts";

/** From each source file to what it imports: a path in the project, `node:NAME`, or a package's specifier. */
export type ImportGraph = Map<string, string[]>;

interface ModuleInfo {
  specifier: string;
  error?: string;
  dependencies?: { specifier: string }[];
}

function normalize(root: string, from: string, specifier: string): string {
  if (/^(\.|\/|file:)/.test(specifier)) return relative(root, fileURLToPath(new URL(specifier, from)));
  return isBuiltin(specifier) && !specifier.startsWith("node:") ? `node:${specifier}` : specifier;
}

export async function readImportGraph(root: string): Promise<ImportGraph> {
  const files = [...entryFiles(root), ...filesUnder(root, "src").filter((file) => /\.[cm]?[jt]sx?$/.test(file))];
  const urlOf = (file: string): string => pathToFileURL(join(root, file)).href;
  // `deno info` takes one root, and a file that nothing imports yet has to obey the rules too.
  const json = await withTempDir(async (dir) => {
    const all = join(dir, "all.ts");
    await Deno.writeTextFile(all, files.map((file) => `import ${JSON.stringify(urlOf(file))};\n`).join(""));
    return await capture(Deno.execPath(), ["info", "--json", "--no-config", "--no-npm", "--no-remote", all], dir);
  });
  const modules = new Map((JSON.parse(json) as { modules: ModuleInfo[] }).modules.map((it) => [it.specifier, it]));

  return new Map(files.map((file) => {
    const info = modules.get(urlOf(file));
    if (!info || info.error) throw new TaskError(`Cannot read the imports of ${file}. Fix it first: ${info?.error}`);
    return [file, (info.dependencies ?? []).map(({ specifier }) => normalize(root, info.specifier, specifier))];
  }));
}

/** One cycle for each edge that closes one, as a path that ends where it starts. */
export function findCycles(graph: ImportGraph): string[][] {
  const cycles: string[][] = [];
  const done = new Set<string>();
  const visit = (node: string, path: string[]): void => {
    if (path.includes(node)) return void cycles.push([...path.slice(path.indexOf(node)), node]);
    if (done.has(node)) return;
    for (const next of new Set(graph.get(node))) visit(next, [...path, node]);
    done.add(node);
  };
  for (const node of graph.keys()) visit(node, []);
  return cycles;
}
