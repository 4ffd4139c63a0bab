import { parseArgs } from "node:util";
import { findConfig } from "../config/load.ts";
import { canSwitch, giveUpSwitching, INSTALLED_VARIABLE } from "../operations/upgrade/process.ts";

/** Hands the command over to the release that its node has been upgraded to, if there is one. Then it does not return. */
export async function followUpgrade(argv: readonly string[]): Promise<void> {
  if (!canSwitch()) return;
  const options = { config: { type: "string", short: "c" } } as const;
  const { values: { config }, positionals } = parseArgs({ args: [...argv], options, strict: false });
  if (!Deno.env.has(INSTALLED_VARIABLE)) {
    const { handOver } = await import("../operations/upgrade/hand_over.ts");
    await handOver(findConfig(typeof config === "string" ? config : undefined, (name) => Deno.env.get(name)));
  }
  if (positionals[0] !== "run") giveUpSwitching();
}
