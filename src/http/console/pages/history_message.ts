// The page of one kept message: its timeline and its payload.
import { html } from "hono/html";
import { replayedIdOf } from "../../../base/message/replay.ts";
import { printable } from "../../../base/text/text.ts";
import { formatSize } from "../../../base/text/units.ts";
import type { HistoryFilter, TracedMessage, TrailEntry, TrailStep } from "../../../messages/history/history.ts";
import type { ConsoleDeps } from "../deps.ts";
import { age, type Html, type HtmlContent, link, multiline, number, shorten, time } from "../format.ts";
import { anchor, card, facts, muted, type Tone } from "../parts.ts";
import type { ConsoleApp, ConsoleRequest } from "../request.ts";
import { filterOfSearch, KEPT_STATUSES, keptLink, searchFor, searchOf } from "./history_views.ts";
import { outcomeSection } from "./outcome_views.ts";
import { download, payloadCard, type ShownPayload, showPayload } from "./payload.ts";

const STEPS: Record<TrailStep, readonly [label: string, tone: Tone]> = {
  accepted: ["Accepted from a local program", "quiet"],
  sent: ["Sent", "quiet"],
  acknowledged: ["Acknowledged by the other node", "good"],
  received: ["Received", "quiet"],
  consumed: ["Consumed", "good"],
  unanswered: ["No answer came", "warn"],
  deferred: ["Told to wait", "warn"],
  failed: ["An attempt failed", "warn"],
  dead_letter: ["Became a dead letter", "bad"],
  retried: ["Retried by an operator", "quiet"],
  purged: ["Purged by an operator", "quiet"],
  resent: ["Queued again, because the other node had lost it", "warn"],
  replayed: ["Replayed", "quiet"],
};

/** Adds the page of one kept message, and the route that reveals its payload. */
export function addHistoryMessage(app: ConsoleApp, deps: ConsoleDeps): void {
  const named = ({ query }: ConsoleRequest): [string, HistoryFilter] => [
    query.get("id") ?? "",
    filterOfSearch(searchOf(query), deps.clock.wallMs()),
  ];
  app.get(
    "/history/message",
    async ({ var: { request } }) => show(request, await (await deps.history()).trace(...named(request))),
  );

  // A POST, because it writes to the audit log, and so that no link or prefetch can do it.
  app.post("/history/message", async ({ var: { request } }) => {
    const history = await deps.history();
    const message = await history.trace(...named(request));
    const payload = await history.reveal(...named(request), request.actor);
    if (request.form.has("download")) return download(payload, `history-${message.sequence}`);
    return show(request, message, await showPayload(payload, request.field("view")));
  });
}

function show(request: ConsoleRequest, message: TracedMessage, payload?: ShownPayload): Promise<Response> {
  const { id, box, peer, status, heading } = message;
  const { label, tone, meaning } = KEPT_STATUSES[status];
  const original = replayedIdOf(heading);
  const details = facts([
    ["Type", printable(heading?.type ?? "")],
    [box === "inbox" ? "From" : "To", peer],
    ["Channel", message.channel],
    ["Size", formatSize(message.size)],
    ["Content type", printable(heading?.contentType ?? "")],
    [
      "Correlation id",
      heading?.correlationId && searchLink({ correlation_id: heading.correlationId }, heading.correlationId),
    ],
    ["Message id", html`<code>${printable(id)}</code>`],
    ["Sequence", message.sequence],
    ["Replay of", original && searchLink({ id: original }, original)],
  ]);
  const metadata = Object.entries(heading?.metadata ?? {})
    .map(([key, value]) =>
      [printable(key), value ? searchLink({ meta: `${key}=${value}` }, value) : muted("(empty)")] as const
    );
  const replay = request.post(
    link("/history/replay", searchFor(message)),
    {},
    html`<button class="solid">Replay…</button>`,
  );
  return request.page({
    title: shorten(heading?.type || "Message", 80),
    section: "History",
    intro: `A message that this node has ${box === "inbox" ? "received" : "sent"}.`,
    actions: request.isAdmin && heading && replay,
    body: [
      html`
        <section class="headline ${tone}">
          <h2>${label}</h2>
          <div>
            <p>${meaning}</p>
          </div>
        </section>
      `,
      message.outcome && outcomeSection(message.outcome),
      html`<div class="pair">${[card("Timeline", timeline(message)), card("Details", details)]}</div>`,
      metadata.length > 0 && card("Metadata", facts(metadata)),
      payloadCard(request, keptLink(message), payload),
    ],
  });
}

function timeline({ trail, createdAt }: TracedMessage): Html {
  return html`<ol class="timeline">${
    trail.map((entry, index) => timelineEntry(entry, index > 0 && entry.at - createdAt))
  }</ol>`;
}

function timelineEntry({ step, at, consumer, sink, detail, times }: TrailEntry, laterMs: number | false): Html {
  const [label, tone] = STEPS[step];
  const later = laterMs !== false && laterMs >= 0 &&
    ` · after ${laterMs < 1000 ? `${laterMs} ms` : age(laterMs)}`;
  const who = [
    consumer && `${step === "replayed" ? "to" : "by"} ${consumer}`,
    sink && `sink ${sink}`,
    times > 1 && `${number(times)} times`,
  ];
  const text = detail &&
    (step === "replayed"
      ? html`<p>As ${searchLink({ id: detail }, detail)}</p>`
      : html`<pre tabindex="0">${multiline(detail).trimEnd()}</pre>`);
  return html`
    <li class="${tone}">
      <p><strong>${label}</strong> ${muted(who.filter(Boolean).join(", "))}</p>
      <small>${time(at)}${later}</small>
      ${text}
    </li>
  `;
}

function searchLink(search: Record<string, string>, text: string): HtmlContent {
  return anchor(link("/history", search), printable(text));
}
