// The pieces of Markdown that the generated reference pages are made of.
import { TaskError } from "../build/project.ts";

/** Everything below this line of a page is generated. The text above it is written by hand. */
const MARKER = "<!-- `npm run generate` writes the rest of this page from the code. -->";

/** The page with `blocks` in place of its generated part. */
export function withGeneratedPart(path: string, page: string, blocks: readonly string[]): string {
  const end = page.indexOf(MARKER);
  if (end < 0) throw new TaskError(`${path} lacks the line ${MARKER} Put it back.`);
  const parts = [MARKER, "<!-- deno-fmt-ignore-start -->", ...blocks, "<!-- deno-fmt-ignore-end -->"];
  return `${page.slice(0, end)}${parts.join("\n\n")}\n`;
}

/** A table whose columns are not padded, so that a change to one row changes one line. */
export function table(heading: readonly string[], rows: readonly (readonly string[])[]): string {
  const line = (cells: readonly string[]): string =>
    `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`;
  return [heading, heading.map(() => "---"), ...rows].map(line).join("\n");
}

export function code(text: string): string {
  return `\`${text}\``;
}

/** Help text as Markdown: outside `code`, the characters that Markdown would act on are escaped. */
export function prose(text: string): string {
  return text.replace(/`[^`]*`|[*<[]/g, (found) => found.length > 1 ? found : `\\${found}`);
}
