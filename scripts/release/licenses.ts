// The licence texts and notices that must travel with the executable.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT, TaskError } from "../build/project.ts";
import apache from "./Apache-2.0.txt" with { type: "text" };
import type { Component } from "./components.ts";

const RULE = "=".repeat(80);
const PREFACE = `Stowline contains the following third-party software.

The Deno runtime in turn contains V8, SQLite and Rust libraries under their own licences. Its npm package does
not list them; they are named in the source of that Deno version.
`;

function shippedTexts({ folder }: Component): string[] {
  return readdirSync(join(ROOT, folder), { withFileTypes: true })
    .filter((entry) => entry.isFile() && /^(licen[cs]e|copying|notice|copyright)/i.test(entry.name))
    .map((entry) => entry.name)
    .sort()
    .map((name) => readFileSync(join(ROOT, folder, name), "utf8"));
}

/** Some packages ship no licence file, and state their terms at the top of each source file instead. */
function sourceNotices({ inputs, license }: Component): string[] {
  const notices = inputs
    .map((path) => readFileSync(join(ROOT, path), "utf8").match(/^(?:\/\/.*\n)+|^\/\*[^]*?\*\//)?.[0] ?? "")
    .filter((comment) => /copyright/i.test(comment))
    .map((comment) => comment.replace(/^\/\/ ?/gm, ""));
  return [...new Set(notices), ...(license.includes("Apache-2.0") ? [apache] : [])];
}

/** Others end their README with the licence. */
function readmeNotices({ folder }: Component): string[] {
  const path = join(ROOT, folder, "README.md");
  const notice = existsSync(path) && /^#+ licen[cs]e\s+([^]*copyright[^]*)/im.exec(readFileSync(path, "utf8"));
  return notice ? [notice[1]!] : [];
}

function section(component: Component): string {
  const texts = [shippedTexts, sourceNotices, readmeNotices].values()
    .map((find) => find(component)).find((found) => found.length > 0);
  if (!texts) {
    throw new TaskError(`${component.name} ships no licence text. Add its text in scripts/release/licenses.ts.`);
  }
  const body = texts.map((text) => text.replaceAll("\r\n", "\n").trimEnd()).join("\n\n");
  return `${RULE}\n${component.name} ${component.version} (${component.license})\n${RULE}\n\n${body}\n`;
}

export function thirdPartyLicenses(components: Component[]): string {
  return [PREFACE, ...new Set(components.map(section))].join("\n");
}
