// Numbers, times and links as the pages show them.
import { html } from "hono/html";
import { printable } from "../../base/text/text.ts";
import { isoTime } from "../../base/text/units.ts";

/** Markup that is already escaped. */
export type Html = ReturnType<typeof html>;
/** What a template takes. A string is escaped; false, null and undefined leave nothing. */
export type HtmlContent = Html | string | number | false | null | undefined | readonly HtmlContent[];
/** A link's query. A list repeats its key, and an empty value is left out. */
export type LinkQuery = Readonly<Record<string, string | number | undefined | readonly string[]>>;

/** The path under which the console is served. */
export const ROOT = "/console";
const AGE_UNITS: readonly [string, number][] = [["d", 86_400], ["h", 3600], ["min", 60], ["s", 1]];

/** The URL of a console page, from its path below `ROOT`. */
export function link(path: string, query: LinkQuery = {}): string {
  const pairs = Object.entries(query).flatMap(([key, values]) =>
    [values ?? []].flat().filter((value) => value !== "").map((value) => [key, String(value)])
  );
  return `${ROOT}${path}${pairs.length > 0 ? `?${new URLSearchParams(pairs)}` : ""}`;
}

/** A whole number with commas between its thousands. */
export function number(value: number): string {
  return String(value).replace(/\B(?=(\d{3})+$)/g, ",");
}

/** A count with its noun: `1 agent`, `1,200 agents`. */
export function counted(count: number, noun: string): string {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** A duration in its largest unit and the one after it, as in `3 h 20 min`. */
export function age(durationMs: number): string {
  const seconds = Math.max(1, Math.floor(durationMs / 1000));
  const at = AGE_UNITS.findIndex(([, size]) => seconds >= size);
  const [unit, size] = AGE_UNITS[at]!;
  const smaller = AGE_UNITS[at + 1];
  const rest = smaller ? Math.floor(seconds % size / smaller[1]) : 0;
  return `${Math.floor(seconds / size)} ${unit}${rest > 0 ? ` ${rest} ${smaller![0]}` : ""}`;
}

/** A moment, in UTC. The page's script turns it into the reader's own time. */
export function time(when: number | string): Html {
  const iso = typeof when === "string" ? when : isoTime(when);
  return html`<time datetime="${iso}" title="${iso}">${iso.slice(0, 19).replace("T", " ")} UTC</time>`;
}

/** Users' text on one line, cut to a length, with nothing in it that could reverse what follows. */
export function shorten(text: string, maxLength: number): string {
  return printable((text.length > maxLength ? `${text.slice(0, maxLength)}…` : text).replace(/\s+/g, " "));
}

/** A sentence that was written for a terminal, with each `command` in it shown as code. */
export function withCode(text: string): HtmlContent {
  return text.split(/`([^`]+)`/).map((part, index) => index % 2 === 1 ? html`<code>${part}</code>` : part);
}

/** Users' text with its lines and tabs kept, and every other control character made visible. */
export function multiline(text: string): string {
  return text.replace(/\r\n?/g, "\n").replace(/[^\n\t]+/g, printable);
}
