import { html } from "hono/html";
import { StowlineError } from "../../../base/errors.ts";
import { printable, quote } from "../../../base/text/text.ts";
import { formatSize } from "../../../base/text/units.ts";
import type { DeadLetterCause } from "../../../messages/mailbox.ts";
import type { ConsoleDeps } from "../deps.ts";
import { type Html, type HtmlContent, link, multiline, shorten, time } from "../format.ts";
import { card, facts, muted } from "../parts.ts";
import type { ConsoleApp, ConsoleRequest } from "../request.ts";
import { boxesOf, isStuck, type ListedMessage, type MailboxView, messageLink, pickOf, STATUSES } from "./boxes.ts";
import { outcomeSection } from "./outcome_views.ts";
import { download, payloadCard, type ShownPayload, showPayload } from "./payload.ts";

const CAUSES: Record<DeadLetterCause, string> = {
  rejected: "it was rejected",
  attempts: "it ran out of attempts",
  expired: "it expired",
  damaged: "it is damaged",
  too_large: "it is too large",
  peer_removed: "its peer was removed",
  consumer_removed: "its consumer was removed",
};

/** Adds the page of one message, and the route that reveals its payload. */
export function addMessage(app: ConsoleApp, deps: ConsoleDeps): void {
  for (const box of boxesOf(deps)) {
    app.get(`/${box.name}/message`, async ({ var: { request } }) => show(request, box, await find(request, box)));

    // A POST, because it writes to the audit log, and so that no link or prefetch can do it.
    app.post(`/${box.name}/message`, async ({ var: { request } }) => {
      const message = await find(request, box);
      const chunks = await box.mailbox.reveal(message.id, request.actor, message.peer);
      const payload = { chunks, size: message.size };
      if (request.form.has("download")) return download(payload, `${box.name}-${message.sequence}`);
      return show(request, box, message, await showPayload(payload, request.field("view")));
    });
  }
}

async function find({ query }: ConsoleRequest, box: MailboxView): Promise<ListedMessage> {
  const id = query.get("id") ?? "";
  const message = await box.mailbox.find(id, query.get("peer") || undefined, query.get("consumer") || undefined);
  if (message) return message;
  throw new StowlineError("not_found", `The ${box.name} holds no message ${quote(id)}. It may have left since.`);
}

function show(
  request: ConsoleRequest,
  box: MailboxView,
  message: ListedMessage,
  payload?: ShownPayload,
): Promise<Response> {
  const { status, cause, reason, heading } = message;
  const { label, tone, meaning } = STATUSES[status];
  const change = (verb: string, button: Html): Html =>
    request.post(link(`/${box.name}/${verb}`, { status: status === "dead_letter" ? status : undefined }), {
      pick: pickOf(message),
    }, button);
  const state = html`
    <section class="headline ${tone}">
      <h2>${label}${cause && `: ${CAUSES[cause]}`}</h2>
      <div>${reason && html`<p class="why">${multiline(reason)}</p>`}<p>${meaning}</p></div>
    </section>
  `;
  const details = facts([
    ["Type", printable(heading?.type ?? "")],
    [box.peerLabel, message.peer],
    ["Channel", message.channel],
    ["Consumer", message.consumer],
    ["Other copies", otherCopies(box, message)],
    ["Attempts", message.attempts],
    ["Stored", time(message.createdAt)],
    ["Size", formatSize(message.size)],
    ["Content type", printable(heading?.contentType ?? "")],
    ["Correlation id", printable(heading?.correlationId ?? "")],
    ["Message id", html`<code>${printable(message.id)}</code>`],
    ["Sequence", message.sequence],
  ]);
  const metadata = Object.entries(heading?.metadata ?? {})
    .map(([key, value]) => [printable(key), printable(value) || muted("(empty)")] as const);
  return request.page({
    title: shorten(heading?.type || "Message", 80),
    section: status === "dead_letter" ? "Dead letters" : box.title,
    intro: `A message in the ${box.name}.`,
    actions: request.isAdmin && status !== "acked" && [
      isStuck(status) && change("retry", html`<button class="solid">Retry</button>`),
      change("purge", html`<button class="danger">Purge</button>`),
    ],
    body: [
      state,
      message.outcome && outcomeSection(message.outcome),
      card("Details", details),
      metadata.length > 0 && card("Metadata", facts(metadata)),
      status !== "acked" && payloadCard(request, messageLink(box, message), payload),
    ],
  });
}

function otherCopies(box: MailboxView, message: ListedMessage): HtmlContent {
  const others = Object.entries(message.copies ?? {}).filter(([consumer]) => consumer !== message.consumer);
  return others.length > 0 &&
    others.map(([consumer, status]) =>
      html`<div><a href="${messageLink(box, { ...message, consumer })}">${consumer}</a>: ${
        STATUSES[status].label
      }</div>`
    );
}
