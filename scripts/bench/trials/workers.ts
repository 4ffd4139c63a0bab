import { fileURLToPath } from "node:url";
import type { Child } from "../../harness/child.ts";
import type { Yard } from "../../harness/yard.ts";

/** Runs a module of this folder in a Deno process of its own. */
export function startModule(yard: Yard, name: string): Child {
  return yard.start([Deno.execPath(), "run", "-A", fileURLToPath(new URL(name, import.meta.url))]);
}
