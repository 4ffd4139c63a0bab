// The architecture as rules: which folder is on which floor, and what each floor may know.
import { dirname, join } from "node:path";
import { filesUnder } from "../build/project.ts";
import { findCycles, type ImportGraph, readImportGraph } from "./graph.ts";
import { networkGlobals } from "./network_globals.ts";

interface Floor {
  name: string;
  folders: string[];
  /** What is below this floor but still closed to it. */
  closed?: { imports: RegExp; why: string };
}

const ENTRY: Floor = { name: "entry", folders: ["cli", "app", "operations", "setup"] };
const EDGES: Floor = {
  name: "edges",
  folders: ["http", "tunnel", "integrations", "bundles", "fleet", "cluster", "client"],
  closed: { imports: /^src\/(store|crypto)\//, why: "edges know no SQL and no keys. Go through the domain." },
};
const DOMAIN: Floor = {
  name: "domain",
  folders: [
    "messages",
    "channels",
    "peers",
    "users",
    "vault",
    "kv",
    "audit",
    "integration_settings",
    "health",
    "sites",
  ],
  closed: {
    imports: /^(src\/net\/|node:(net|tls|https?|http2|dgram|dns)(\/|$))/,
    why: "the domain knows no network. Move that to an edge.",
  },
};
const GROUND: Floor = { name: "ground", folders: ["store", "crypto", "config", "base", "net"] };
const FLOORS: Floor[] = [GROUND, DOMAIN, EDGES, ENTRY];

/** Sub-folders that do not import each other, and the place for what they share. */
const KEPT_APART: { folders: string[]; shared: string }[] = [
  { folders: ["http/api", "http/console"], shared: "http/server" },
  { folders: ["tunnel/agent", "tunnel/hub"], shared: "tunnel/delivery" },
  { folders: ["folder", "mllp", "mqtt", "webhook"].map((name) => `integrations/${name}`), shared: "integrations" },
];

/** The edge that stands under the store, and so has to know it. */
const STORE_BACK_END = "src/cluster/postgres/";

/** The folders of tests/ that mirror none of src/. */
const OTHER_TEST_FOLDERS = ["system", "scripts", "support", "fixtures"];

function folderOf(path: string): string | undefined {
  return path.match(/^src\/([^/]+)\//)?.[1];
}

function floorOf(path: string): Floor | undefined {
  return FLOORS.find(({ folders }) => folders.includes(folderOf(path) ?? ""));
}

function placement(root: string): string[] {
  const strays = filesUnder(root, "src").filter((file) => !floorOf(file));
  return [...new Set(strays.map((file) => folderOf(file) ? `src/${folderOf(file)}/` : file))]
    .map((path) => `${path} is on no floor. Move it, or add its folder to scripts/imports/rules.ts.`);
}

function direction(graph: ImportGraph, file: string, target: string): string[] {
  const [from, to] = [floorOf(file), floorOf(target)];
  const problem = (why: string): string[] => [`${file} imports ${target}: ${why}`];
  if (/^(tests|scripts)\//.test(target)) return problem("that is not part of the product. Move it under src/.");
  if (!from) return [];
  if (graph.has(target) && !target.includes("/")) return problem("nothing imports an entry point. Move it under src/.");
  if (to && FLOORS.indexOf(to) > FLOORS.indexOf(from)) {
    return problem(`${from.name} is below ${to.name}. Declare an interface below, and pass it in from app/.`);
  }
  if (file.startsWith(STORE_BACK_END)) return [];
  return from.closed?.imports.test(target) ? problem(from.closed.why) : [];
}

function separation(file: string, target: string): string[] {
  return KEPT_APART.flatMap(({ folders, shared }) => {
    const from = [...folders, shared].find((folder) => file.startsWith(`src/${folder}/`));
    const to = folders.find((folder) => target.startsWith(`src/${folder}/`));
    // A parent folder may load its children. A shared folder beside them may not.
    if (!from || !to || to === from || to.startsWith(`${from}/`)) return [];
    return [`${file} imports ${target}: ${from}/ must not know ${to}/. Move what they share to ${shared}/.`];
  });
}

function mirroring(root: string): string[] {
  const foldersOf = (top: string): Set<string> =>
    new Set(filesUnder(root, top).map((file) => dirname(file).slice(top.length + 1)));
  const sources = [...foldersOf("src")];
  return [...foldersOf("tests")]
    .filter((folder) => !OTHER_TEST_FOLDERS.includes(folder.split("/")[0]!))
    .filter((folder) => !sources.some((source) => `${source}/`.startsWith(`${folder}/`)))
    .map((folder) => `tests/${folder}/ mirrors no folder of src/. Move its files to the one that they test.`);
}

function cycles(graph: ImportGraph): string[] {
  const folders: ImportGraph = new Map();
  for (const [file, targets] of graph) {
    const from = folderOf(file);
    if (!from) continue;
    const others = targets.flatMap((target) => folderOf(target) ?? []).filter((folder) => folder !== from);
    folders.set(from, [...folders.get(from) ?? [], ...others]);
  }
  const describe = (kind: string, cycle: string[]): string =>
    `${kind} cycle: ${cycle.join(" -> ")}. Move what they share to a place that both import.`;
  return [
    ...findCycles(graph).map((cycle) => describe("File", cycle)),
    ...findCycles(folders).map((cycle) => describe("Folder", cycle)),
  ];
}

function sqlite(graph: ImportGraph): string[] {
  const importers = [...graph].filter(([, targets]) => targets.includes("node:sqlite")).map(([file]) => file);
  if (importers.length === 1 && importers[0]?.startsWith("src/")) return [];
  return [`Exactly one file under src/ must import node:sqlite. Found: ${importers.join(", ") || "none"}.`];
}

async function domainGlobals(root: string, file: string): Promise<string[]> {
  if (floorOf(file) !== DOMAIN) return [];
  const names = await networkGlobals(await Deno.readTextFile(join(root, file)));
  return names.map((name) => `${file} uses ${name}: ${DOMAIN.closed?.why}`);
}

/** Every breach in the project at `root`, one sentence each. */
export async function importProblems(root: string): Promise<string[]> {
  const graph = await readImportGraph(root);
  return [
    ...placement(root),
    ...[...graph].flatMap(([file, targets]) => targets.flatMap((target) => direction(graph, file, target))),
    ...[...graph].flatMap(([file, targets]) => targets.flatMap((target) => separation(file, target))),
    ...mirroring(root),
    ...cycles(graph),
    ...sqlite(graph),
    ...(await Promise.all([...graph.keys()].map((file) => domainGlobals(root, file)))).flat(),
  ];
}
