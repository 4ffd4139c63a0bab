import { html } from "hono/html";
import { assetLink } from "./assets.ts";
import { type Html, type HtmlContent, link, number } from "./format.ts";

const SECTIONS = {
  "Overview": "",
  "Outbox": "/outbox",
  "Inbox": "/inbox",
  "Dead letters": "/dead-letters",
  "History": "/history",
  "Peers": "/peers",
  "Channels": "/channels",
  "Integrations": "/integrations",
  "Audit log": "/audit",
} as const;
/** An entry of the menu. */
export type MenuSection = keyof typeof SECTIONS;

/** What one page puts into the common frame. */
export interface ConsolePage {
  readonly title: string;
  /** Where the page is in the menu. */
  readonly section?: MenuSection;
  readonly intro?: HtmlContent;
  /** Beside the title. */
  readonly actions?: HtmlContent;
  /** The browser keeps it up to date. */
  readonly live?: boolean;
  readonly status?: number;
  readonly body: HtmlContent;
}

/** What every page shows a user who has logged in. */
export interface PageHeader {
  readonly node: string;
  readonly deadLetters: number;
  readonly account: HtmlContent;
  readonly notice: HtmlContent;
}

export const LOGO: Html = html`<img src="${assetLink("icon.svg")}" alt="" width="28" height="28">`;

/** A whole HTML document as a response. */
export async function respond(title: string, body: HtmlContent, status = 200): Promise<Response> {
  const document = await html`
    <html lang="en">
      <head>
        <meta charset="utf-8">
        <meta name="viewport" content="width=device-width, initial-scale=1">
        <meta name="color-scheme" content="light dark">
        <title>${title} · Stowline</title>
        <link rel="icon" href="${assetLink("icon.svg")}">
        <link rel="stylesheet" href="${assetLink("console.css")}">
        <script type="module" src="${assetLink("console.js")}"></script>
      </head>
      <body>${body}</body>
    </html>
  `;
  return new Response(`<!doctype html>${document}`, {
    status,
    headers: { "content-type": "text/html; charset=utf-8" },
  });
}

/** A page for someone who has not logged in. It says nothing about the node. */
export function outside(title: string, body: HtmlContent, status?: number): Promise<Response> {
  const main = html`
    <main class="outside">
      <p class="brand">${LOGO} Stowline</p>
      <section class="card padded"><h1>${title}</h1>${body}</section>
    </main>
  `;
  return respond(title, main, status);
}

/** A page for a user who has logged in, with the menu and any notice. */
export function inside(page: ConsolePage, { node, deadLetters, account, notice }: PageHeader): Promise<Response> {
  const menu = Object.entries(SECTIONS).map(([name, path]) => {
    const count = name === "Dead letters" && deadLetters > 0 && html`<span class="count">${number(deadLetters)}</span>`;
    return html`<a href="${link(path)}" aria-current="${name === page.section ? "page" : "false"}">${name}${count}</a>`;
  });
  const body = html`
    <a class="skip" href="#main">Skip to the content</a>
    <header class="top">
      <div class="bar">
        <a class="brand" href="${link("")}">${LOGO} Stowline</a>
        <span class="node">${node}</span>
        <div class="account">${account}</div>
      </div>
      <nav id="menu" aria-label="Sections" ${page.live && "data-live"}>${menu}</nav>
    </header>
    <main id="main">
      <div id="stale" class="banner bad" role="alert" hidden></div>
      ${notice}
      <div class="heading">
        <div><h1>${page.title}</h1>${page.intro && html`<p>${page.intro}</p>`}</div>
        ${page.actions && html`<div class="row">${page.actions}</div>`}
      </div>
      <div id="content" class="stack" ${page.live && "data-live"}>${page.body}</div>
    </main>
  `;
  return respond(`${page.title} · ${node}`, body, page.status);
}
