// Reads the manual's shell blocks, and types them in as a reader would.
import assert from "node:assert/strict";
import { join } from "node:path";
import { ROOT } from "../../../scripts/build/project.ts";
import type { Machine } from "../machine/machine.ts";

export function readPage(page: string) {
  return Deno.readTextFileSync(join(ROOT, "docs", page));
}

export function blocksOf(page: string, language = "sh") {
  const fenced = new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\``, "gm");
  const blocks = [...readPage(page).matchAll(fenced)].map(([, block]) => block!);
  assert(blocks.length > 0, `${page} has no ${language} block.`);
  return blocks;
}

/** Where a block's first line says that it runs, such as "the hub". */
function placeOf(block: string) {
  return /^# On (.*)/.exec(block)?.[1];
}

/** A shell on a machine, which keeps its folder and its variables from one block to the next. */
export class Terminal {
  readonly #state = `/tmp/terminal-${crypto.randomUUID()}`;

  constructor(private readonly machine: Machine, private readonly folder = "/root") {}

  /** Runs a block, and checks each comment `# prints: TEXT` against its output. */
  async follow(block: string) {
    const printed = await this.machine.run([
      `cd ${this.folder}; touch ${this.#state}; source ${this.#state}; set -a`,
      block,
      `{ export -p; printf 'cd %q' "$PWD"; } >${this.#state}`,
    ].join("\n"));
    for (const [, text] of block.matchAll(/# prints: (.*)/g)) assert(printed.includes(text!), `${block}\n${printed}`);
    return printed;
  }
}

/** Follows each block in the terminals of the place that it names. */
export async function followAll(blocks: string[], places: Record<string, Terminal[]>) {
  for (const block of blocks) {
    const terminals = places[placeOf(block) ?? ""];
    assert(terminals, `This block does not say where it runs:\n${block}`);
    await Promise.all(terminals.map((terminal) => terminal.follow(block)));
  }
}
