import { parse as parseToml, TomlError } from "smol-toml";
import * as v from "valibot";
import { isLoopback } from "../base/text/address.ts";
import { StowlineError } from "../base/errors.ts";
import { nearest, printable, quote } from "../base/text/text.ts";
import { type ConfigFile, FILE, PEER, SECTIONS } from "./schema.ts";

type KeyPath = readonly (string | number)[];
type Table = Record<string, unknown>;

const KEYS = new Map<string, string[]>([
  ...Object.entries(SECTIONS).map(([name, schema]): [string, string[]] => [name, Object.keys(schema.entries)]),
  ["peers", Object.keys(PEER.entries)],
]);

/** Checks a config's TOML and fills in the defaults. Every error names the file, and the line where there is one. */
export function parseConfig(text: string, source: string): ConfigFile {
  const refuse = (path: KeyPath, problem: string): never => {
    const line = lineOf(text, path);
    throw new StowlineError("invalid_config", `${source}${line ? `, line ${line}` : ""}: ${problem}`);
  };
  const tables = readToml(text, source);
  const unknown = findUnknownKey(tables);
  if (unknown) {
    refuse(unknown, `unknown key ${quote(nameOf(unknown))}. The nearest known one is ${nearestKey(unknown)}.`);
  }
  // The schema takes a list or a date for an empty section, and would silently use the defaults.
  for (const name of Object.keys(SECTIONS)) {
    if (!Array.isArray(tables[name]) && !(tables[name] instanceof Date)) continue;
    refuse([name], `${name} must be one section, written [${name}] in single brackets.`);
  }

  const result = v.safeParse(FILE, {
    ...Object.fromEntries(Object.keys(SECTIONS).map((name) => [name, {}])),
    ...tables,
  });
  if (!result.success) {
    const [issue] = result.issues;
    const path = issue.path?.map(({ key }) => key as string | number) ?? [];
    return refuse(path, `${nameOf(path)} ${issue.path?.at(-1)?.origin === "key" ? "is missing" : issue.message}.`);
  }
  const contradiction = findContradiction(result.output);
  return contradiction ? refuse(...contradiction) : result.output;
}

function readToml(text: string, source: string): Table {
  try {
    return parseToml(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    // Only its first line: the rest quotes the file, which may hold a proxy's password.
    const problem = printable(error.message.split("\n")[0]!.replace("Invalid TOML document: ", ""));
    // Text that was copied from a page or a mail looks right, and is not.
    const advice = /[\u00a0\u200b\u202f\u3000]/.test(text.split("\n")[error.line - 1] ?? "")
      ? "This line has a no-break or invisible space. Type it again."
      : 'Text goes in plain "quotes", and each [section] and key appears once.';
    throw new StowlineError("invalid_config", `${source}, line ${error.line}: ${problem}. ${advice}`);
  }
}

function findUnknownKey(tables: Table): KeyPath | undefined {
  for (const [section, value] of Object.entries(tables)) {
    const known = KEYS.get(section);
    if (!known) return [section];
    for (const [index, table] of [value].flat().entries()) {
      if (typeof table !== "object" || table === null) continue;
      const key = Object.keys(table).find((key) => !known.includes(key));
      if (key !== undefined) return Array.isArray(value) ? [section, index, key] : [section, key];
    }
  }
  return undefined;
}

function nearestKey(path: KeyPath): string {
  const section = String(path[0]);
  const key = String(path.at(-1));
  // A right key in the wrong section is nearer than any misspelling.
  const home = [...KEYS].find(([, keys]) => keys.includes(key))?.[0];
  if (home) return `${home}.${key}`;
  return path.length === 1 ? `[${nearest(key, [...KEYS.keys()])}]` : `${section}.${nearest(key, KEYS.get(section)!)}`;
}

function findContradiction({ api, tunnel }: ConfigFile): [KeyPath, string] | undefined {
  if (!tunnel.listen && !tunnel.url) {
    return [["tunnel"], "[tunnel] needs `url` for an agent, or `listen` for a hub. `stowline init` writes either."];
  }
  if (!tunnel.plaintext && tunnel.url?.some((url) => new URL(url).protocol === "http:")) {
    return [
      ["tunnel", "url"],
      "an http:// URL would send messages unencrypted. Use https://, or set tunnel.plaintext = true.",
    ];
  }
  for (const [name, { cert_file, key_file }] of Object.entries({ api, tunnel })) {
    if (!cert_file === !key_file) continue;
    return [
      [name, cert_file ? "cert_file" : "key_file"],
      `${name}.cert_file and ${name}.key_file go together. Set both.`,
    ];
  }
  if (tunnel.listen && tunnel.plaintext && tunnel.cert_file) {
    return [["tunnel", "plaintext"], "tunnel.plaintext would leave tunnel.cert_file unused. Remove one of them."];
  }
  if (isLoopback(api.listen.host) || api.cert_file || api.plaintext) return undefined;
  return [
    ["api", "listen"],
    "off loopback the API needs TLS. Set api.cert_file and api.key_file, or on a network you trust api.plaintext = true.",
  ];
}

function nameOf(path: KeyPath): string {
  return path.filter((part) => typeof part === "string").join(".");
}

/** The TOML parser keeps no positions. This finds a key written the usual way, or else its section. */
function lineOf(text: string, path: KeyPath): number | undefined {
  const [section, ...rest] = path;
  const key = rest.find((part) => typeof part === "string");
  const occurrence = typeof rest[0] === "number" ? rest[0] : 0;
  const lines = text.split("\n").map((line) => line.replace(/[\s"']/g, ""));
  const headers = lines.flatMap((line, index) =>
    line.replace(/^\[\[?([^\].]*).*/, "[$1") === `[${section}` ? [index] : []
  );
  const start = headers[occurrence];
  const wanted = start === undefined ? nameOf(path) : key;
  const found = lines.findIndex((line, index) => index > (start ?? -1) && line.startsWith(`${wanted}=`));
  const index = found >= 0 ? found : start;
  return index === undefined ? undefined : index + 1;
}
