// The message browser's search.
import { html } from "hono/html";
import { hasCode } from "../../../base/errors.ts";
import { formatSize } from "../../../base/text/units.ts";
import { isUnfiltered } from "../../../messages/history/filter_text.ts";
import type { KeptMessage } from "../../../messages/history/history.ts";
import { replayedIdOf } from "../../../base/message/replay.ts";
import type { ConsoleDeps } from "../deps.ts";
import { type Html, type HtmlContent, link, shorten, time } from "../format.ts";
import { anchor, badge, banner, card, empty, muted, note, PAGE_ROWS, pager, table } from "../parts.ts";
import type { ConsoleApp, ConsoleRequest } from "../request.ts";
import { filterOfSearch, type HistoryQuery, KEPT_STATUSES, keptLink, searchOf } from "./history_views.ts";
import { outcomeBadge } from "./outcome_views.ts";

/** Adds the page that searches the history. */
export function addHistoryList(app: ConsoleApp, deps: ConsoleDeps): void {
  app.get("/history", async ({ var: { request } }) => {
    const channels = deps.channels.list().filter(({ keep_ms }) => keep_ms).map(({ name }) => name);
    const page = {
      title: "History",
      section: "History",
      intro: "Messages that this node has sent or received, with what happened to each.",
    } as const;
    if (channels.length === 0) {
      const hint = html`Give a channel a time to keep them: <code>stowline channel update NAME --keep 30d</code>`;
      return request.page({ ...page, body: card(undefined, empty("No channel keeps its messages", hint)) });
    }
    const search = searchOf(request.query);
    const form = searchForm(search, channels);
    try {
      return request.page({ ...page, body: card(undefined, [form, await results(request, deps, search)]) });
    } catch (error) {
      if (!hasCode(error, "invalid_request")) throw error;
      return request.page({ ...page, status: 400, body: [banner("bad", error.message), card(undefined, form)] });
    }
  });
}

async function results(request: ConsoleRequest, deps: ConsoleDeps, search: HistoryQuery): Promise<HtmlContent> {
  const filter = filterOfSearch(search, deps.clock.wallMs());
  const cursor = request.query.get("cursor") || undefined;
  const { messages, next } = await (await deps.history()).list(filter, PAGE_ROWS, cursor);
  if (messages.length === 0) {
    if (isUnfiltered(filter) && !cursor) return empty("Nothing is kept yet", "A message shows here once it was tried.");
    return empty("No message matches", ["Each value must match in full. ", anchor(link("/history"), "Show all")]);
  }
  const replay = request.isAdmin && !isUnfiltered(filter) &&
    html`<div class="toolbar">${
      request.post(link("/history/replay", search), {}, html`<button>Replay these…</button>`)
    }</div>`;
  const pages = pager("The newest first", {
    Newest: cursor !== undefined && link("/history", search),
    Older: next && link("/history", { ...search, cursor: next }),
  });
  return [replay, messageTable(messages), pages];
}

function searchForm(search: HistoryQuery, channels: readonly string[]): Html {
  const input = (name: keyof HistoryQuery, label: string, placeholder = ""): Html =>
    html`<label>${label}<input type="search" name="${name}" value="${
      search[name]
    }" placeholder="${placeholder}"></label>`;
  const select = (name: keyof HistoryQuery, label: string, choices: readonly string[]): Html => {
    const options = [...new Set([...choices, search[name] ?? []].flat())]
      .map((value) => html`<option ${value === search[name] && "selected"}>${value}</option>`);
    return html`<label>${label}<select name="${name}"><option value="">All</option>${options}</select></label>`;
  };
  return html`
    <form class="filters" action="${link("/history")}">
      ${[
        input("meta", "Metadata", "key=value"),
        input("correlation_id", "Correlation id"),
        input("id", "Message id"),
        input("type", "Type"),
        input("peer", "Peer"),
        select("channel", "Channel", channels),
        select("direction", "Direction", ["sent", "received"]),
        input("since", "Since (UTC)", "2h or 2026-03-01"),
        input("until", "Until (UTC)", "2026-03-01 08:30"),
      ]}
      <button class="solid">Search</button>
    </form>
  `;
}

function messageTable(messages: readonly KeptMessage[]): Html {
  const name = (row: KeptMessage): HtmlContent => [
    anchor(keptLink(row), row.heading ? shorten(row.heading.type, 60) || "(no type)" : "Damaged message"),
    note(`No. ${row.sequence} · ${formatSize(row.size)}${replayedIdOf(row.heading) ? " · a replay" : ""}`),
  ];
  return table(messages, [
    { label: "Type", kind: "lead", cell: name },
    { label: "State", cell: ({ status }) => badge(KEPT_STATUSES[status].tone, KEPT_STATUSES[status].label) },
    messages.some(({ outcome }) => outcome) &&
    { label: "Outcome", cell: ({ outcome }) => outcome && outcomeBadge(outcome) },
    { label: "Correlation id", cell: ({ heading }) => shorten(heading?.correlationId ?? "", 40) || muted("–") },
    { label: "Channel", cell: (row) => row.channel },
    { label: "Peer", cell: (row) => [muted(row.box === "inbox" ? "from " : "to "), row.peer] },
    { label: "Stored", cell: (row) => time(row.createdAt) },
  ]);
}
