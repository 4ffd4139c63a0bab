// The package's .d.ts files: those of its entry modules and what their types refer to, and no others.
import { dirname, join } from "node:path";
import { capture, ROOT, TaskError, withTempDir } from "./project.ts";

/** The only sources whose types may be part of the package's promise, beside the entry modules. */
const PUBLIC = /^src\/client\/(client|errors|history_types|types)\.ts$/;
const SPECIFIER = /(?<=from "|import\(")[^"]+/g;

/** From each file's name to its text. */
export function publicDeclarations(entries: string[]): Promise<Map<string, string>> {
  return withTempDir(async (out) => {
    // `check` has checked the types, with Deno's own library, which tsc does not have.
    const flags = ["--ignoreConfig", "--noCheck", "--declaration", "--emitDeclarationOnly", "--target", "esnext"];
    const places = ["--module", "preserve", "--rootDir", ".", "--outDir", out];
    await capture("node", [join(ROOT, "node_modules/typescript/bin/tsc"), ...flags, ...places, ...entries]);

    const files = new Map<string, string>();
    const sources = new Set(entries);
    for (const source of sources) {
      const name = source.replace(/\.ts$/, ".d.ts");
      const text = (await Deno.readTextFile(join(out, name))).replace(SPECIFIER, (specifier) => {
        const target = join(dirname(source), specifier);
        if (!PUBLIC.test(target)) {
          throw new TaskError(`The public types of ${source} refer to ${specifier}, which is internal.`);
        }
        sources.add(target);
        return specifier.replace(/\.ts$/, ".js");
      });
      files.set(name, text);
    }
    return files;
  });
}
