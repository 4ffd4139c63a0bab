// A hub's sites, at the top of its first page.
import { html } from "hono/html";
import { includesName } from "../../../base/text/names.ts";
import { TRANSPORT_LABELS } from "../../../peers/links.ts";
import type { Site, SiteState } from "../../../sites/site.ts";
import { age, counted, type Html, type HtmlContent, link, number, shorten, withCode } from "../format.ts";
import { anchor, badge, card, countLink, empty, matches, muted, note, paged, table, type Tone } from "../parts.ts";
import type { ConsoleRequest } from "../request.ts";
import { toneOf } from "./problem_list.ts";

const PROBLEMS_IN_A_ROW = 2;

/** Each state's colour and name. */
export const SITE_STATES: Record<SiteState, [Tone, string]> = {
  connected: ["good", "Connected"],
  offline: ["bad", "Offline"],
  by_bundle: ["quiet", "By bundle"],
  not_joined: ["quiet", "Not joined yet"],
  disabled: ["quiet", "Disabled"],
};

/** The address of a site's page. */
export function siteLink(name: string): string {
  return link("/site", { name });
}

/** The tone, title and detail that sum up a hub's sites. They come with the most troubled first. */
export function fleetHeadline(sites: readonly Site[]): [Tone, string, HtmlContent] {
  const expected = sites.filter(({ state }) => state !== "disabled");
  if (expected.length === 0) {
    return ["quiet", "The hub is ready for agents", html`<p>Add one under ${anchor(link("/peers"), "Peers")}.</p>`];
  }
  const count = (wanted: SiteState): number => expected.filter(({ state }) => state === wanted).length;
  const title = `${number(count("connected"))} of ${counted(expected.length, "agent")} connected`;
  const troubled = expected.filter(({ problems }) => problems.length > 0).map(({ name }) => name);
  const more = troubled.length > 3 ? ` and ${number(troubled.length - 3)} more` : "";
  const detail = [
    troubled.length > 0 ? `Look into ${troubled.slice(0, 3).join(", ")}${more}.` : "No site has a problem.",
    count("offline") > 0 && "Messages for an agent that is offline are kept here until it is back.",
    count("not_joined") > 0 && `Waiting for ${counted(count("not_joined"), "agent")} to join.`,
  ].filter(Boolean).join(" ");
  const [calm, alarmed]: [Tone, Tone] = count("connected") > 0 ? ["good", "warn"] : ["quiet", "bad"];
  return [troubled.length > 0 ? alarmed : calm, title, html`<p>${detail}</p>`];
}

/** The table of sites, with its search, its groups and its pages. */
export function fleet({ query }: ConsoleRequest, sites: readonly Site[], nowMs: number): Html {
  if (sites.length === 0) return card("Sites", empty("No agents yet", "Each agent shows here once it is added."));
  const wanted = { q: query.get("q") ?? "", group: query.get("group") ?? "", only: query.get("only") ?? "" };
  const found = sites.filter((site) =>
    (!wanted.group || includesName(site.groups, wanted.group)) && (!wanted.only || site.problems.length > 0) &&
    (!wanted.q || matches(wanted.q, ...searchedIn(site)))
  );
  const [rows, pages] = paged(found, query.get("page"), (page) => `${link("", { ...wanted, page })}#agents`);
  const count = (value: number | null): HtmlContent => value ? number(value) : muted(value ?? "–");
  const body = rows.length === 0 ? empty("No site matches", anchor(link(""), "Show all sites")) : table(rows, [
    {
      label: "Agent",
      kind: "lead",
      cell: (site) => [
        anchor(siteLink(site.name), site.name),
        note(shorten(site.display_name, 80)),
        note(site.groups.length > 0 && `In ${shorten(site.groups.join(", "), 80)}`),
      ],
    },
    { label: "State", kind: "wide", cell: stateCell },
    { label: "Last heard", cell: (site) => lastHeard(site, nowMs) },
    {
      label: "Version",
      cell: (
        site,
      ) => [site.version ? shorten(site.version, 24) : muted("–"), note(site.limited && "Older release: no reports")],
    },
    { label: "Its backlog", kind: "number", cell: (site) => count(site.backlog) },
    { label: "Dead letters", kind: "number", cell: (site) => count(site.dead_letters) },
    {
      label: "Waiting here",
      kind: "number",
      cell: (site) => countLink(site.waiting, link("/outbox", { peer: site.name })),
    },
  ]);
  return html`<div id="agents">${card("Sites", [filters(sites, wanted), body, pages])}</div>`;
}

/** When a site was last heard, in words. */
export function lastHeard({ connected, transport, last_contact }: Site, nowMs: number): HtmlContent {
  if (connected) return ["Now", note(transport ? `over ${TRANSPORT_LABELS[transport]}` : "")];
  return last_contact ? `${age(nowMs - Date.parse(last_contact))} ago` : muted("Never");
}

function searchedIn(
  { name, display_name, groups, state, version, address, problems, report }: Site,
): (string | null)[] {
  const causes = problems.map(({ cause }) => cause);
  return [name, display_name, ...groups, SITE_STATES[state][1], version, address, report?.platform ?? null, ...causes];
}

function stateCell({ state, problems }: Site): HtmlContent {
  const [tone, name] = SITE_STATES[state];
  const others = problems.filter(({ kind }) => kind !== "site_offline");
  const more = others.length - PROBLEMS_IN_A_ROW;
  return [
    html`<span class="row">${badge(tone, name)} ${
      others[0] && badge(toneOf(others[0]), counted(others.length, "problem"))
    }</span>`,
    others.slice(0, PROBLEMS_IN_A_ROW).map(({ cause }) => note(withCode(shorten(cause, 160)))),
    note(more > 0 && `And ${number(more)} more.`),
  ];
}

function filters(sites: readonly Site[], { q, group, only }: Record<"q" | "group" | "only", string>): Html {
  const groups = [...new Set(sites.flatMap((site) => site.groups))].sort();
  const options = groups.map((name) => html`<option value="${name}" ${name === group && "selected"}>${name}</option>`);
  return html`
    <form class="filters" action="${link("")}#agents" aria-label="Choose sites">
      <label>Search<input type="search" name="q" value="${q}"></label>
      ${groups.length > 0 &&
        html`<label>Group<select name="group"><option value="">All</option>${options}</select></label>`}
      <label>Show<select name="only">
        <option value="">All sites</option>
        <option value="problems" ${only && "selected"}>With problems</option>
      </select></label>
      <button>Search</button>
    </form>
  `;
}
