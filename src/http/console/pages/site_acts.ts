// What an admin can ask of a site from its page. The site decides, and a refusal shows as the page's error.
import { html } from "hono/html";
import { textLine } from "../../../base/log.ts";
import { printable } from "../../../base/text/text.ts";
import { FINDINGS } from "../../../fleet/findings.ts";
import { LOG_ENTRIES } from "../../../fleet/logs_act.ts";
import type { SiteAsker } from "../../../fleet/site_mailbox.ts";
import type { ConsoleDeps } from "../deps.ts";
import { type Html, type HtmlContent, link, shorten, withCode } from "../format.ts";
import { anchor, badge, card, empty, table } from "../parts.ts";
import type { ConsoleApp, ConsoleRequest } from "../request.ts";
import { siteLink } from "./fleet.ts";

const LOG_LINES = 200;
const FINDING_BADGES = {
  ok: badge("good", "Passed"),
  warning: badge("warn", "Warning"),
  failed: badge("bad", "Failed"),
  skipped: badge("quiet", "Skipped"),
};

/** The buttons on a site's page. */
export function actButtons(request: ConsoleRequest, name: string): Html {
  return request.post(link("/site/logs"), { name }, [
    html`<button>Show its log</button>`,
    html`<button formaction="${link("/site/doctor")}">Run its doctor</button>`,
  ]);
}

/** Adds the routes that show a site's log and run its doctor. Both ends audit them, so they are posts. */
export function addSiteActs(app: ConsoleApp, deps: ConsoleDeps): void {
  const add = (path: string, title: string, answer: (ask: SiteAsker) => Promise<HtmlContent>): void => {
    app.post(`/site/${path}`, async ({ var: { request } }) => {
      const name = request.field("name");
      const body = card(undefined, await answer(deps.askerOf(name, request.actor)));
      const actions = anchor(siteLink(name), "Back to the site", "button");
      return await request.page({ title: `${title}: ${name}`, section: "Overview", actions, body });
    });
  };

  add("logs", "Log", async (ask) => {
    const entries = await ask({ act: "logs", args: { lines: LOG_LINES, level: "debug" }, result: LOG_ENTRIES });
    if (entries.length === 0) return empty("Nothing is logged", "The site has logged nothing since its start.");
    const lines = entries.map(({ time, level, message, fields }) => printable(textLine(time, level, message, fields)));
    return html`<pre tabindex="0">${lines.join("\n")}</pre>`;
  });

  add("doctor", "Doctor", async (ask) =>
    table(await ask({ act: "doctor", result: FINDINGS }), [
      { label: "Step", kind: "lead", cell: ({ step }) => step },
      { label: "Result", cell: ({ status }) => FINDING_BADGES[status] },
      { label: "Detail", kind: "wide", cell: ({ detail }) => withCode(shorten(detail, 4000)) },
    ]));
}
