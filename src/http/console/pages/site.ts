import { html } from "hono/html";
import { linkFigures } from "../../../health/link_status.ts";
import { TRANSPORT_LABELS } from "../../../peers/links.ts";
import type { ShownReport } from "../../../sites/shown_report.ts";
import { noSuchSite, type Site } from "../../../sites/site.ts";
import { LIMITED, siteFacts } from "../../../sites/site_words.ts";
import type { ConsoleDeps } from "../deps.ts";
import { age, counted, type Html, type HtmlContent, link, number, shorten } from "../format.ts";
import { card, type Column, countLink, empty, facts, headline, muted, table } from "../parts.ts";
import type { ConsoleApp } from "../request.ts";
import { lastHeard, SITE_STATES } from "./fleet.ts";
import { INTEGRATION_COLUMNS } from "./integrations.ts";
import { problemList } from "./problem_list.ts";
import { actButtons } from "./site_acts.ts";

type ReportedChannel = ShownReport["channels"][number];

/** Adds a hub's page for one site. */
export function addSite(app: ConsoleApp, deps: ConsoleDeps): void {
  app.get("/site", async ({ var: { request } }) => {
    const name = request.query.get("name") ?? "";
    const { status, sites } = await deps.overview();
    const site = sites?.find((each) => each.name === name);
    if (!site) throw noSuchSite(name);
    const nowMs = deps.clock.wallMs();
    const agent = status.agents!.find(({ peer_id }) => peer_id === name)!;
    const [tone, state] = SITE_STATES[site.state];
    const { problems } = site;
    const title = problems.length > 0 && site.connected
      ? `${state}, with ${counted(problems.length, "problem")}`
      : state;
    const linkFacts = facts([
      ["Last heard", lastHeard(site, nowMs)],
      ["Address", site.address && shorten(site.address, 80)],
      ["Transport", agent.transport && TRANSPORT_LABELS[agent.transport]],
      ...linkFigures(agent, nowMs),
      ["Waiting here", countLink(site.waiting, link("/outbox", { peer: name }))],
      ["Its outbox", site.limited && site.backlog !== null && `${number(site.backlog)} waiting`],
    ]);
    const known = siteFacts(site).map(([label, text]) => [label, shorten(text, 1200)] as const);
    const own = known.length > 0 ? facts(known) : empty("Nothing is known yet", "The site has not been in touch.");
    return request.page({
      title: name,
      section: "Overview",
      intro: shorten(site.display_name, 256),
      actions: request.isAdmin && site.connected && site.report && actButtons(request, name),
      live: true,
      body: [
        headline(tone === "good" && problems.length > 0 ? "warn" : tone, title, html`<p>${freshness(site)}</p>`),
        problemList(problems),
        html`<div class="pair">${card("Site", own)}${card("Link", linkFacts)}</div>`,
        site.report && [backlog(site.report), integrations(site.report)],
      ],
    });
  });
}

function freshness({ limited, connected, report_age_ms: ageMs, problems }: Site): string {
  if (limited) return LIMITED;
  if (ageMs === null) return "This site has not reported yet.";
  if (!connected) return `This is its last report, which is ${age(ageMs)} old.`;
  return problems.length > 0 ? "It reports each change." : "It reports each change, and has no problem.";
}

function backlog({ channels }: ShownReport): Html {
  const count = (value: number): HtmlContent => value > 0 ? number(value) : muted(0);
  const columnsOf = (box: "outbox" | "inbox", label: string, way: string): Column<ReportedChannel>[] => [
    { label, kind: "number", cell: (row) => count(row[box].waiting) },
    {
      label: `Oldest ${way}`,
      kind: "number",
      cell: ({ [box]: it }) => it.oldest_ms === null ? muted("–") : age(it.oldest_ms),
    },
    { label: `Dead letters ${way}`, kind: "number", cell: (row) => count(row[box].dead_letter) },
  ];
  const body = channels.length === 0
    ? empty("Nothing waits", "No channel has a backlog or a dead letter.")
    : table(channels, [
      { label: "Channel", kind: "lead", cell: (row) => row.channel },
      ...columnsOf("outbox", "Outbox", "out"),
      ...columnsOf("inbox", "Inbox", "in"),
    ]);
  return card("Backlog by channel", body);
}

function integrations({ integrations: rows }: ShownReport): Html {
  const none = empty("No integrations", html`Set some with <code>stowline fleet apply</code>.`);
  return card("Integrations", rows.length === 0 ? none : table(rows, INTEGRATION_COLUMNS));
}
