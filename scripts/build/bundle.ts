// The one esbuild bundle from which both kinds of executable are made.
import { Buffer } from "node:buffer";
import { isBuiltin } from "node:module";
import { basename, join, relative } from "node:path";
import * as esbuild from "esbuild";
import { VERSION, VERSION_FORM } from "../../src/base/version.ts";
import { deno, ROOT, TaskError } from "./project.ts";

export const ENTRY_NAME = "main.mjs";

export interface BundleFile {
  name: string;
  contents: Uint8Array;
}

export interface Bundle {
  readonly version: string;
  /** Sorted by name, and all in one folder. */
  files: BundleFile[];
  /** The source files that left code in the bundle, relative to the project. */
  inputs: string[];
}

/** esbuild leaves a CommonJS dependency's `require("fs")` in place, and an ES module has no `require`. */
const REQUIRE_BUILTINS = "const require = (id) => globalThis.process.getBuiltinModule(id) ?? " +
  "(() => { throw new Error(`The module ${id} is not in the bundle.`); })();";

const prefixBuiltins: esbuild.Plugin = {
  name: "prefix-builtins",
  setup(build: esbuild.PluginBuild): void {
    build.onResolve({ filter: /^[a-z_0-9/]+$/ }, ({ path }) => {
      return isBuiltin(path) ? { path: `node:${path}`, external: true } : undefined;
    });
  },
};

/** What every node loads. A command starts as soon with all of it, in one file, as with its own part in many. */
const CORE = ["src/cli/cli.ts", "src/cli/commands/run.ts"];
/** It also runs as a worker, which must stay small. */
const WORKER = "src/cluster/postgres/connection/worker.ts";

/**
 * esbuild makes a file for each set of `import()`s that share some code. That was 190 for a node, and cost it 3 MB. So
 * each `import()` is made to load the core too, which then stays in one piece.
 */
const keepCoreWhole: esbuild.Plugin = {
  name: "keep-core-whole",
  setup(build: esbuild.PluginBuild): void {
    build.onResolve({ filter: /\.ts$/ }, ({ kind, resolveDir, path: named }) => {
      const path = relative(ROOT, join(resolveDir, named));
      return kind === "dynamic-import" && path !== WORKER ? { path, namespace: "with-core" } : undefined;
    });
    build.onLoad({ filter: /^/, namespace: "with-core" }, ({ path }) => {
      const contents = [...CORE.map((core) => `import "./${core}";`), `export * from "./${path}";`].join("\n");
      return { contents, resolveDir: ROOT };
    });
  },
};

/** Deno reads, at start-up, every module that a literal `import()` names. A computed name waits until it is used. */
function deferChunks(code: string, names: Set<string>): string {
  return code.replace(
    /\bimport\(("\.\/([\w.-]+)")\)/g,
    (call: string, literal: string, name: string) => names.has(name) ? `import(String(${literal}))` : call,
  );
}

/** Gives src/base/version.ts this version in place of the one in package.json. */
function withVersion(version: string): esbuild.Plugin {
  return {
    name: "with-version",
    setup(build: esbuild.PluginBuild): void {
      build.onResolve({ filter: /\/package\.json$/ }, ({ importer }) => {
        return importer.endsWith("/src/base/version.ts") ? { path: "package.json", namespace: "version" } : undefined;
      });
      build.onLoad({ filter: /^/, namespace: "version" }, () => {
        return { contents: JSON.stringify({ version }), loader: "json" };
      });
    },
  };
}

/** `isCompact` spares a running node's memory: it has few files, and no blanks or comments. */
export async function bundle(
  root: string,
  entryPoints = ["main.ts"],
  version = VERSION,
  isCompact = false,
): Promise<Bundle> {
  if (!VERSION_FORM.test(version)) throw new TaskError(`${version} is not a version such as 1.2.3 or 1.2.3-rc.1.`);
  const { outputFiles, metafile } = await esbuild.build({
    absWorkingDir: root,
    entryPoints,
    outdir: "bundle",
    outExtension: { ".js": ".mjs" },
    bundle: true,
    splitting: true,
    format: "esm",
    platform: "node",
    mainFields: ["module", "main"],
    // Left to itself esbuild takes a tsconfig.json from any folder above the checkout.
    tsconfigRaw: {},
    // Names stay, so that stack traces have them without `keepNames`, which costs a call per closure.
    minifyWhitespace: isCompact,
    minifySyntax: isCompact,
    // A linked node_modules would put its real path in the output's comments.
    preserveSymlinks: true,
    banner: { js: REQUIRE_BUILTINS },
    plugins: [
      prefixBuiltins,
      ...isCompact ? [keepCoreWhole] : [],
      ...version === VERSION ? [] : [withVersion(version)],
    ],
    metafile: true,
    write: false,
    logLevel: "warning",
  }).catch((cause: unknown) => {
    throw new TaskError("main.ts does not bundle. Fix the errors above.", { cause });
  });
  const names = new Set(outputFiles.map(({ path }) => basename(path)));
  const files = outputFiles
    .map(({ path, text }) => ({ name: basename(path), contents: Buffer.from(deferChunks(text, names)) }))
    .sort((a, b) => a.name < b.name ? -1 : 1);
  const inputs = Object.values(metafile.outputs)
    .flatMap((output) => Object.entries(output.inputs))
    .filter(([, { bytesInOutput }]) => bytesInOutput > 0)
    .map(([path]) => path);
  return { version, files, inputs: [...new Set(inputs)].sort() };
}

/** Stowline's bundle, refused if its SQL would fail on a running node. */
export async function checkedBundle(entryPoints?: string[], version?: string): Promise<Bundle> {
  const [sqlMatches, result] = await Promise.all([
    deno(["run", "-A", "scripts/check_sql.ts"]),
    bundle(ROOT, entryPoints, version, true),
  ]);
  if (!sqlMatches) throw new TaskError("The SQL check failed, so nothing was built. Fix the errors above.");
  return result;
}
