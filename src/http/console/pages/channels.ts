import { html } from "hono/html";
import { waitingIn } from "../../../health/status.ts";
import { StowlineError } from "../../../base/errors.ts";
import type { ChannelPosition } from "../../../channels/channel.ts";
import type { ConsoleDeps } from "../deps.ts";
import { age, type HtmlContent, link } from "../format.ts";
import { banner, card, countLink, empty, muted, note, table } from "../parts.ts";
import type { ConsoleApp, ConsoleRequest } from "../request.ts";

/** Adds the page that lists the channels, and the route that reorders them. */
export function addChannels(app: ConsoleApp, { channels, outbox }: ConsoleDeps): void {
  app.get("/channels", async ({ var: { request } }) => {
    const lanes = Map.groupBy(await outbox.lanes(), (lane) => lane.channel);
    const rows = channels.list().map((channel, index) => ({ ...channel, index }));
    const names = rows.map(({ name }) => name);
    const none = empty("No channels yet", "A channel is listed when its first message is sent.");
    const body = rows.length === 0 ? none : table(rows, [
      {
        label: "Channel",
        kind: "lead",
        cell: ({ index, name, declared_in }) =>
          html`<span class="rank">${index + 1}</span>${name}${note(declared_in && `Declared in ${declared_in}`)}`,
      },
      {
        label: "In the outbox",
        kind: "number",
        cell: ({ name }) => countLink(waitingIn(lanes.get(name) ?? []), link("/outbox", { channel: name })),
      },
      { label: "Messages expire", cell: ({ ttl_ms }) => ttl_ms ? `After ${age(ttl_ms)}` : muted("Never") },
      {
        label: "When the store is full",
        cell: (row) => row.drop_oldest ? "Drops its oldest" : muted("Refuses new ones"),
      },
      rows.some((row) => row.consumers.length > 0 || !row.ordered) && {
        label: "Consumers",
        cell: ({ consumers, ordered }) => [consumers.join(", ") || muted("Any one"), note(!ordered && "Unordered")],
      },
      request.isAdmin &&
      {
        label: "Order",
        kind: "actions",
        cell: (row) => row.declared_in ? muted("Set in the file") : moveButtons(request, names, row.index),
      },
    ]);
    const intro = "A backlog drains from the top of this list down, so put the most urgent channel first.";
    return request.page({ title: "Channels", section: "Channels", intro, body: card(undefined, body) });
  });

  app.post("/channels/move", async ({ var: { request } }) => {
    const name = request.field("name");
    await channels.move(name, placeOf(request.form), request.actor);
    const rank = channels.list().findIndex((channel) => channel.name === name) + 1;
    const way = request.form.has("after") ? "after" : "before";
    return request.done(link("/channels", { moved: name, way }), banner("good", `${name} is now number ${rank}.`));
  });
}

function placeOf(form: URLSearchParams): ChannelPosition {
  const before = form.get("before");
  const after = form.get("after");
  if (before) return { before };
  if (after) return { after };
  if (form.has("first")) return "first";
  throw new StowlineError("invalid_request", "Say where the channel should go: first, before or after another.");
}

/** Each names a neighbour, so that a stale page still does what it shows. */
function moveButtons(request: ConsoleRequest, names: readonly string[], index: number): HtmlContent {
  const name = names[index]!;
  const above = names[index - 1];
  const below = names[index + 1];
  // The focus follows the channel that was moved, so that a keyboard can move it on.
  const wayOn = above && (request.query.get("way") === "before" || !below) ? "before" : "after";
  const button = (way: string, neighbour: string | undefined, label: string): HtmlContent => {
    const hasFocus = request.query.get("moved") === name && way === wayOn;
    const state = neighbour ? hasFocus && "autofocus" : "disabled";
    return html`<button name="${way}" value="${neighbour}" aria-label="${label}: ${name}" ${state}>${label}</button>`;
  };
  return request.post(link("/channels/move"), { name }, [
    button("before", above, "Up"),
    button("after", below, "Down"),
    button("first", above, "To the top"),
  ]);
}
