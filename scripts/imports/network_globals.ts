// Finds the ways to reach the network that need no import.
import { transform } from "esbuild";

const MARK = "__global__";
const GLOBALS: string[] = ["Deno", "fetch", "WebSocket", "EventSource", "globalThis", "self"];
const NETWORK = /^(fetch|WebSocket|EventSource|Deno\.(connect|listen|serve|startTls|resolveDns|createHttpClient))/;

/** esbuild renames only true globals, so a comment, a string or a method named `fetch` is not mistaken for one. */
export async function networkGlobals(source: string): Promise<string[]> {
  const define = Object.fromEntries(GLOBALS.map((name) => [name, `${MARK}.${name}`]));
  // Minified syntax turns `Deno["connect"]` into `Deno.connect`.
  const { code } = await transform(source, { loader: "ts", define, minifySyntax: true });
  const uses = [...code.matchAll(new RegExp(`${MARK}\\.((?:(?:globalThis|self)\\.)*)([\\w.]+)`, "g"))]
    .map(([, , path = ""]) => path);
  // Taken whole, as in `const { connect } = Deno`, the object could be used for anything.
  return [...new Set(uses.filter((path) => NETWORK.test(path) || GLOBALS.includes(path)))];
}
