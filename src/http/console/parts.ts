// The pieces that pages are made of.
import { html } from "hono/html";
import { type Html, type HtmlContent, number, withCode } from "./format.ts";

/** The colour of a badge or a banner, by its meaning. */
export type Tone = "good" | "warn" | "bad" | "quiet";

/** One column of a `table`. */
export interface Column<Row> {
  readonly label: string;
  /** `lead` heads a row's card on a phone. `pick` and `actions` hold controls, and show no label. */
  readonly kind?: "lead" | "number" | "wide" | "pick" | "actions";
  cell(row: Row): HtmlContent;
}

export const PAGE_ROWS = 50;

/** A table of rows. A column that is `false` is left out. */
export function table<Row>(rows: readonly Row[], wanted: readonly (Column<Row> | false)[]): Html {
  const columns = wanted.filter((column) => column !== false);
  const heads = columns.map(({ label, kind }) => html`<th scope="col" class="${kind}"><span>${label}</span></th>`);
  const cells = (row: Row): Html[] =>
    columns.map(({ label, kind, cell }) => html`<td class="${kind}" data-label="${label}">${cell(row)}</td>`);
  const body = rows.map((row) => html`<tr>${cells(row)}</tr>`);
  return html`
    <div class="scroll">
      <table>
        <thead>
          <tr>${heads}</tr>
        </thead>
        <tbody>${body}</tbody>
      </table>
    </div>
  `;
}

/** A box around a part of a page. `aside` goes beside its title. */
export function card(title: string | undefined, body: HtmlContent, aside?: HtmlContent): Html {
  return html`<section class="card">${title && html`<header><h2>${title}</h2>${aside}</header>`}${body}</section>`;
}

/** A state in a word or two, on a colour. */
export function badge(tone: Tone, text: string): Html {
  return html`<span class="badge ${tone}">${text}</span>`;
}

/** A message across the page, which a screen reader announces. */
export function banner(tone: Tone, body: HtmlContent): Html {
  const content = typeof body === "string" ? withCode(body) : body;
  return html`<div class="banner ${tone}" role="${tone === "bad" ? "alert" : "status"}">${content}</div>`;
}

/** The state of a node or a site, at the top of its page. */
export function headline(tone: Tone, title: string, detail: HtmlContent): Html {
  return html`
    <section class="headline ${tone}">
      <h2 aria-live="polite">${title}</h2>
      <div>${detail}</div>
    </section>
  `;
}

/** What stands in for a list that has no rows. */
export function empty(title: string, hint: HtmlContent): Html {
  return html`<div class="empty"><strong>${title}</strong><p>${hint}</p></div>`;
}

/** Text that matters less, in grey. */
export function muted(text: HtmlContent): Html {
  return html`<span class="muted">${text}</span>`;
}

/** A second, quieter line in a cell. */
export function note(text: HtmlContent): HtmlContent {
  return text && html`<small>${text}</small>`;
}

export function anchor(href: string, text: HtmlContent, style = ""): Html {
  return html`<a class="${style}" href="${href}">${text}</a>`;
}

/** A count that leads to what it counts. Zero is quiet, and leads nowhere. */
export function countLink(count: number, href: string, style = ""): Html {
  return count > 0 ? anchor(href, number(count), style) : muted(0);
}

/** A form's hidden fields. */
export function hidden(fields: Iterable<readonly [string, string]>): Html[] {
  return [...fields].map(([name, value]) => html`<input type="hidden" name="${name}" value="${value}">`);
}

/** A list of names and values. Those without a value are left out. */
export function facts(entries: readonly (readonly [string, HtmlContent])[]): Html {
  const known = entries.filter(([, value]) => value || value === 0);
  return html`<dl class="facts">${
    known.map(([name, value]) =>
      html`
        <dt>${name}</dt>
        <dd>${value}</dd>
      `
    )
  }</dl>`;
}

/** A form that sends its text to `action` as `q`. */
export function searchBox(action: string, label: string, text: string): Html {
  return html`
    <form class="row" role="search" action="${action}">
      <input type="search" name="q" value="${text}" aria-label="${label}" placeholder="${label}">
      <button>Search</button>
    </form>
  `;
}

/** The footer of a list. Each link is a label and where it leads; one that leads nowhere is left out. */
export function pager(summary: HtmlContent, links: Readonly<Record<string, string | false | undefined>>): Html {
  const buttons = Object.entries(links).map(([label, href]) => href && anchor(href, label, "button"));
  return html`<footer class="pager">${muted(summary)}<span class="row">${buttons}</span></footer>`;
}

/** One page of a list that is in memory, and its pager if there are more. */
export function paged<Row>(
  rows: readonly Row[],
  wanted: string | null,
  linkTo: (page: number) => string,
): [readonly Row[], HtmlContent] {
  const last = Math.max(1, Math.ceil(rows.length / PAGE_ROWS));
  const page = Math.min(last, Math.max(1, Math.floor(Number(wanted)) || 1));
  const start = (page - 1) * PAGE_ROWS;
  const end = Math.min(rows.length, page * PAGE_ROWS);
  const links = {
    Previous: page > 1 && linkTo(page - 1),
    Next: page < last && linkTo(page + 1),
  };
  const summary = `${number(start + 1)} to ${number(end)} of ${number(rows.length)}`;
  return [rows.slice(start, end), last > 1 && pager(summary, links)];
}

/** Whether any of the texts holds what was searched for, in any case. */
export function matches(search: string, ...texts: (string | null | undefined)[]): boolean {
  return texts.join("\n").toLowerCase().includes(search.trim().toLowerCase());
}
