import { existsSync } from "node:fs";
import { join } from "node:path";
import { capture, readJson, TaskError } from "../../build/project.ts";
import { chart } from "./chart.ts";
import type { Figures } from "./figures.ts";
import { type Machine, machineText } from "./machine.ts";
import { ROWS } from "./rows.ts";
import { detailTables, headlineTable, missedTargets } from "./tables.ts";

export interface Saved {
  readonly machine: Machine;
  readonly figures: Figures;
}

/** What a partial run adds to. Figures from two machines are never mixed. */
export async function loadSaved(docsDir: string, machine: Machine): Promise<Saved | undefined> {
  const path = join(docsDir, "performance.json");
  if (!existsSync(path)) return undefined;
  const saved = await readJson<Saved>(path);
  if (saved.machine.hardware === machine.hardware && saved.machine.fileSystem === machine.fileSystem) return saved;
  throw new TaskError(`${path} is from another machine (${saved.machine.hardware}). Use --write on a full run.`);
}

/** Rewrites performance.json, performance.svg and the marked parts of performance.md. Gives the figures on the page. */
export async function writePage(docsDir: string, run: Saved, earlier: Saved | undefined): Promise<Saved> {
  const machine = { ...run.machine, versions: { ...earlier?.machine.versions, ...run.machine.versions } };
  const figures = { ...earlier?.figures, ...run.figures };
  const [page, json, svg] = ["md", "json", "svg"].map((ending) => join(docsDir, `performance.${ending}`));
  const rows = Object.values(ROWS);
  const parts = {
    chart: "![Messages a second for Stowline, Mosquitto and NATS; the tables below have the figures](performance.svg)",
    machine: machineText(machine),
    headline: headlineTable(figures),
    missed: missedTargets(ROWS, figures),
    figures: detailTables(rows, figures),
  };
  const lines = Object.keys(figures).sort().map((key) => `"${key}": ${JSON.stringify(figures[key])}`);
  await Deno.writeTextFile(json!, `{"machine": ${JSON.stringify(machine)},\n"figures": {\n${lines.join(",\n")}\n}}\n`);
  await Deno.writeTextFile(svg!, chart(figures));
  await Deno.writeTextFile(page!, Object.entries(parts).reduce(replacePart, await Deno.readTextFile(page!)));
  await capture(Deno.execPath(), ["fmt", "--quiet", page!, json!, svg!]);
  return { machine, figures };
}

/** Rewrites the marked table of the README. */
export async function writeReadme(path: string, { figures }: Saved): Promise<void> {
  await Deno.writeTextFile(path, replacePart(await Deno.readTextFile(path), ["headline", headlineTable(figures)]));
  await capture(Deno.execPath(), ["fmt", "--quiet", path]);
}

function replacePart(text: string, [name, part]: [string, string]): string {
  const open = `<!-- bench:${name} -->`;
  const close = `<!-- /bench:${name} -->`;
  const from = text.indexOf(open);
  const to = text.indexOf(close);
  if (from < 0 || to < from) throw new TaskError(`The page lacks the lines ${open} and ${close}. Put them back.`);
  return `${text.slice(0, from)}${open}\n\n${part}\n\n${text.slice(to)}`;
}
