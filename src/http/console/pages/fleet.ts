// A hub's agents, on its overview.
import { formatSize } from "../../../base/text/units.ts";
import { linkFigures } from "../../../health/link_status.ts";
import { TRANSPORT_LABELS } from "../../../peers/links.ts";
import { html } from "hono/html";
import type { AgentStatus } from "../../../health/status.ts";
import type { ConsoleDeps } from "../deps.ts";
import { age, counted, type Html, type HtmlContent, link, number, shorten, withCode } from "../format.ts";
import { anchor, badge, card, countLink, empty, matches, muted, note, paged, searchBox, table } from "../parts.ts";
import type { Tone } from "../parts.ts";
import type { ConsoleRequest } from "../request.ts";

/** The most troubled first. */
const STATES = {
  "Conflict": "bad",
  "Offline": "bad",
  "Connected, with dead letters": "warn",
  "Not joined yet": "quiet",
  "Connected": "good",
  "Disabled": "quiet",
} as const;
type State = keyof typeof STATES;

function stateOf(agent: AgentStatus): State {
  if (!agent.enabled) return "Disabled";
  if (agent.conflict) return "Conflict";
  if (agent.connected) return agent.dead_letters ? "Connected, with dead letters" : "Connected";
  return agent.last_contact || agent.since || agent.last_error ? "Offline" : "Not joined yet";
}

/** The tone, title and detail that sum up a hub's agents. */
export function fleetHeadline(agents: readonly AgentStatus[]): [Tone, string, HtmlContent] {
  const expected = agents.filter((agent) => agent.enabled);
  if (expected.length === 0) {
    return ["quiet", "The hub is ready for agents", html`<p>Add one under ${anchor(link("/peers"), "Peers")}.</p>`];
  }
  const connected = expected.filter((agent) => agent.connected).length;
  const troubled = expected.filter((agent) => STATES[stateOf(agent)] === "bad").map((agent) => agent.peer_id);
  const title = `${number(connected)} of ${counted(expected.length, "agent")} connected`;
  if (troubled.length > 0) {
    const names = troubled.slice(0, 3).join(", ") + (troubled.length > 3 ? ` and ${troubled.length - 3} more` : "");
    const detail =
      html`<p>Look into ${names}. Messages for an agent that is offline are kept here until it is back.</p>`;
    return [connected > 0 ? "warn" : "bad", title, detail];
  }
  const unjoined = expected.length - connected;
  const detail = unjoined > 0 ? `Waiting for ${counted(unjoined, "agent")} to join.` : "Every link is up.";
  return [connected > 0 ? "good" : "quiet", title, html`<p>${detail}</p>`];
}

/** The table of agents, the most troubled first, with its search and its pages. */
export function fleet({ query }: ConsoleRequest, agents: readonly AgentStatus[], { peers, clock }: ConsoleDeps): Html {
  if (agents.length === 0) return card("Agents", empty("No agents yet", "Each agent shows here once it is added."));
  const q = query.get("q") ?? "";
  const order = Object.keys(STATES);
  const found = agents
    .map((agent) => ({ ...agent, state: stateOf(agent), label: peers.find(agent.peer_id)?.display_name }))
    .filter((agent) => matches(q, agent.peer_id, agent.label, agent.state, agent.version, agent.address))
    .sort((a, b) =>
      order.indexOf(a.state) - order.indexOf(b.state) || (b.backlog ?? 0) + b.waiting - (a.backlog ?? 0) - a.waiting
    );
  const [rows, pages] = paged(found, query.get("page"), (page) => `${link("", { q, page })}#agents`);
  const contact = ({ connected, transport, last_contact }: AgentStatus): HtmlContent => {
    if (connected) return ["Now", note(transport ? `over ${TRANSPORT_LABELS[transport]}` : "")];
    return last_contact ? `${age(clock.wallMs() - Date.parse(last_contact))} ago` : muted("Never");
  };
  const body = rows.length === 0
    ? empty("No agent matches", anchor(link(""), "Show all agents"))
    : table<(typeof rows)[number]>(rows, [
      { label: "Agent", kind: "lead", cell: (row) => [row.peer_id, note(shorten(row.label ?? "", 80))] },
      {
        label: "State",
        kind: "wide",
        cell: (row) => [badge(STATES[row.state], row.state), note(troubleOf(row) && withCode(troubleOf(row)))],
      },
      { label: "Last contact", cell: contact },
      { label: "Version", cell: (row) => row.version ? shorten(row.version, 24) : muted("–") },
      { label: "This month", cell: (row) => trafficCell(row, clock.wallMs()) },
      {
        label: "Its backlog",
        kind: "number",
        cell: (row) => row.backlog ? number(row.backlog) : muted(row.backlog ?? "–"),
      },
      {
        label: "Waiting here",
        kind: "number",
        cell: (row) => countLink(row.waiting, link("/outbox", { peer: row.peer_id })),
      },
    ]);
  const search = searchBox(`${link("")}#agents`, "Search agents", q);
  return html`<div id="agents">${card("Agents", [body, pages], search)}</div>`;
}

/** The month's bytes in both directions. The link's other figures show when the pointer rests on it. */
function trafficCell(agent: AgentStatus, nowMs: number): HtmlContent {
  const bytes = agent.bytes_sent_month + agent.bytes_received_month;
  if (bytes === 0) return muted("–");
  const figures = linkFigures(agent, nowMs).map(([label, text]) => `${label}: ${text}`).join("\n");
  return html`<span title="${figures}">${formatSize(bytes)}</span>`;
}

function troubleOf({ connected, conflict, last_error, dead_letters }: AgentStatus): string {
  const dead = dead_letters ? `${counted(dead_letters, "dead letter")} on this agent` : "";
  return shorten(conflict ?? (connected ? dead : last_error ?? dead), 200);
}
