// Replays one kept message, or all that a search finds.
import { html } from "hono/html";
import { matchesName } from "../../../base/text/names.ts";
import type { HistoryFilter } from "../../../messages/history/history.ts";
import type { ConsoleDeps } from "../deps.ts";
import { counted, type HtmlContent, link } from "../format.ts";
import { anchor, banner } from "../parts.ts";
import type { ConsoleApp } from "../request.ts";
import { filterOfSearch, searchOf } from "./history_views.ts";

/** Adds the route that asks, and then replays. */
export function addHistoryReplay(app: ConsoleApp, deps: ConsoleDeps): void {
  app.post("/history/replay", async ({ var: { request } }) => {
    const search = searchOf(request.query);
    const filter = filterOfSearch(search, deps.clock.wallMs());
    const back = link(search.id && search.peer ? "/history/message" : "/history", search);
    const history = await deps.history();
    const change = { actor: request.actor, consumer: request.field("consumer") || undefined };
    const { matched, changed } = await history.replay(filter, { ...change, dryRun: !request.isConfirmed });
    if (matched === 0) {
      const why = "Messages that are still being tried are left out, and so are earlier replays.";
      return request.done(back, banner("warn", `There is nothing to replay. ${why}`));
    }
    if (request.isConfirmed) return request.done(back, banner("good", `Replayed ${counted(changed, "message")}.`));

    const { messages: [newest] } = await history.list(filter, 1);
    const buttons = [
      html`<button class="solid">Replay ${counted(matched, "message")}</button>`,
      anchor(back, "Cancel", "button"),
    ];
    const channel = search.id ? newest?.channel : filter.channel;
    const fields = [consumerChoice(deps, { ...filter, channel }), html`<div class="row">${buttons}</div>`];
    return request.page({
      title: `Replay ${counted(matched, "message")}?`,
      section: "History",
      body: html`
        <section class="card padded slim">
          <p>Each is delivered again under a new id, so its receiver takes it as a new message.</p>
          ${request.post(link("/history/replay", search), { confirmed: "yes" }, fields, "stack")}
        </section>
      `,
    });
  });
}

function consumerChoice({ channels }: ConsoleDeps, { box, channel }: HistoryFilter): HtmlContent {
  const names = channels.list().filter(({ name, keep_ms }) => keep_ms && matchesName(name, channel))
    .flatMap(({ consumers }) => consumers);
  if (box === "outbox" || names.length === 0) return false;
  const options = [...new Set(names)].map((name) => html`<option>${name}</option>`);
  return html`<label>Give to<select name="consumer"><option value="">Every consumer</option>${options}</select></label>`;
}
