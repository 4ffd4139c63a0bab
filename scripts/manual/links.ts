// Finds what the manual points at and is not there. Links to other sites are not followed.
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { filesUnder } from "../build/project.ts";

/** The text of each page without its code blocks, by its path from the project's root. */
type Pages = ReadonlyMap<string, string>;

const CODE_BLOCK = /^ *```[^]*?^ *```/gm;
const LOCAL_LINK = /\]\((?![a-z]+:)([^)#]*)(?:#([^)]*))?\)/g;
const PROJECT_PATH = /`((?:src|scripts|tests|docs|migrations|proto)\/[a-z0-9_./-]*)`/g;
const PAGE_PATH = /\bdocs\/[\w/-]+\.md\b/g;

/** Every broken link, missing path and unlinked page in the project at `root`, one sentence each. */
export async function linkProblems(root: string): Promise<string[]> {
  const read = (path: string): Promise<string> => Deno.readTextFile(join(root, path));
  const pages = new Map<string, string>();
  for (const path of ["README.md", ...filesUnder(root, "docs").filter((file) => file.endsWith(".md"))]) {
    pages.set(path, (await read(path)).replace(CODE_BLOCK, ""));
  }
  const problems = [...pages].flatMap(([page, text]) => [
    ...brokenLinks(root, page, pages),
    ...missingPaths(root, page, [...text.matchAll(PROJECT_PATH)].map(([, path]) => path!)),
  ]);
  for (const file of [...filesUnder(root, "src"), ...filesUnder(root, "scripts")]) {
    problems.push(...missingPaths(root, file, (await read(file)).match(PAGE_PATH) ?? []));
  }
  return [...problems, ...unlistedPages(pages)];
}

function linksOf(page: string, pages: Pages): { target: string; anchor?: string }[] {
  return [...pages.get(page)!.matchAll(LOCAL_LINK)]
    .map(([, path, anchor]) => ({ target: path ? join(dirname(page), path) : page, anchor }));
}

/** The anchors that GitHub gives a page's headings. */
function anchorsOf(text: string): string[] {
  return [...text.matchAll(/^#+ (.*)/gm)]
    .map(([, heading]) => heading!.toLowerCase().replace(/[^\p{L}\p{N} _-]/gu, "").replaceAll(" ", "-"));
}

function brokenLinks(root: string, page: string, pages: Pages): string[] {
  return linksOf(page, pages).flatMap(({ target, anchor }) => {
    if (!existsSync(join(root, target))) return [`${page} links to ${target}, which does not exist.`];
    if (!anchor || anchorsOf(pages.get(target) ?? "").includes(anchor)) return [];
    return [`${page} links to #${anchor}, which is no heading of ${target}.`];
  });
}

function missingPaths(root: string, file: string, paths: readonly string[]): string[] {
  return paths.filter((path) => !existsSync(join(root, path)))
    .map((path) => `${file} names ${path}, which does not exist.`);
}

function unlistedPages(pages: Pages): string[] {
  const listed = new Set(["README.md", ...linksOf("README.md", pages).map(({ target }) => target)]);
  return [...pages.keys()].filter((page) => !listed.has(page))
    .map((page) => `README.md does not link to ${page}. Add it to the table of pages.`);
}
