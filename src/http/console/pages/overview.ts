import { linkFigures } from "../../../health/link_status.ts";
import { TRANSPORT_LABELS } from "../../../peers/links.ts";
import { html } from "hono/html";
import { SITE_PROBLEM } from "../../../sites/site_problems.ts";
import type { ChannelStatus, Status } from "../../../health/status.ts";
import { formatSize } from "../../../base/text/units.ts";
import { chart } from "../chart.ts";
import type { ConsoleDeps } from "../deps.ts";
import { age, type Html, type HtmlContent, link, number, shorten, time, withCode } from "../format.ts";
import type { BacklogSample, BacklogSamples } from "../backlog_samples.ts";
import { card, countLink, empty, headline, muted, note, table, type Tone } from "../parts.ts";
import type { ConsoleApp } from "../request.ts";
import { fleet, fleetHeadline } from "./fleet.ts";
import { integrationTable } from "./integrations.ts";
import { problemList } from "./problem_list.ts";

/** Adds the console's first page: the link or the fleet, the problems, and the backlog. */
export function addOverview(app: ConsoleApp, deps: ConsoleDeps, backlog: BacklogSamples): void {
  app.get("/", async ({ var: { request } }) => {
    const [{ status, sites }, samples] = await Promise.all([deps.overview(), backlog.read()]);
    const nowMs = deps.clock.wallMs();
    const charts = [
      chart("Backlog", endingNow(samples, status), [{ key: "outbox", label: "Outbox" }, {
        key: "inbox",
        label: "Inbox",
      }]),
      chart("Throughput", samples, [{ key: "sent", label: "Sent" }, { key: "received", label: "Received" }], "/s"),
    ];
    return request.page({
      title: sites ? "Fleet overview" : "Overview",
      section: "Overview",
      actions: muted(`Stowline ${status.version}`),
      live: true,
      body: [
        headline(...sites ? fleetHeadline(sites) : linkHeadline(status, nowMs)),
        // The table of sites has theirs.
        problemList(status.problems.filter(({ kind }) => kind !== SITE_PROBLEM)),
        sites && [fleet(request, sites, nowMs), html`<h2 class="part">This hub</h2>`],
        tiles(status),
        html`<div class="pair">${charts}</div>`,
        channels(status, deps.channels.list().map(({ name }) => name)),
        card("Integrations", integrationTable(status.integrations)),
      ],
    });
  });
}

function linkHeadline({ tunnel }: Status, nowMs: number): [Tone, string, HtmlContent] {
  const since = tunnel.since && html`for ${age(nowMs - Date.parse(tunnel.since))}, since ${time(tunnel.since)}`;
  if (tunnel.connected) {
    const over = tunnel.transport && ` over ${TRANSPORT_LABELS[tunnel.transport]}`;
    const figures = linkFigures(tunnel, nowMs).map(([label, text]) => `${label}: ${text}.`).join(" ");
    return ["good", "The link to the hub is up", [
      html`<p>Connected to ${tunnel.address}${over} ${since}.</p>`,
      figures && html`<p>${figures}</p>`,
    ]];
  }
  const lasting = since ? html`Down ${since}.` : !tunnel.last_contact && "It has not been up yet.";
  return ["bad", "The link to the hub is down", [
    html`<p class="why">${withCode(shorten(tunnel.last_error ?? "Dialling the hub now.", 600))}</p>`,
    html`<p>${lasting} Messages are kept here, and leave when it is back.</p>`,
  ]];
}

function backlogOf({ outbox, inbox }: Status): Pick<BacklogSample, "outbox" | "inbox"> {
  return { outbox: outbox.pending + outbox.in_flight + outbox.retryable, inbox: inbox.ready + inbox.leased };
}

/** The last sample is up to two seconds old, and the chart should not disagree with the figures above it. */
function endingNow(samples: readonly BacklogSample[], status: Status): readonly BacklogSample[] {
  return samples.length > 0 ? samples.with(-1, { ...samples.at(-1)!, ...backlogOf(status) }) : samples;
}

function tiles(status: Status): Html {
  const { outbox, inbox, channels, storage } = status;
  const oldest = (box: "outbox" | "inbox"): string => {
    const ages = channels.flatMap((channel) => channel[box].oldest_ms ?? []);
    return ages.length > 0 ? `Oldest: ${age(Math.max(...ages))}` : "Nothing is waiting";
  };
  const tile = (path: string, label: string, count: number, detail: string, style = ""): Html =>
    html`<a class="card tile ${style}" href="${link(path)}"><span>${label}</span><b>${number(count)}</b>${
      note(detail)
    }</a>`;
  const dead = outbox.dead_letter + inbox.dead_letter;
  const { used_bytes: used, max_bytes: quota, free_bytes: free } = storage;
  const room = Math.min(quota || Infinity, used + (free ?? Infinity));
  const gauge = (free: number): Html =>
    html`
      ${note(room === quota ? `of a quota of ${formatSize(quota)}` : `${formatSize(free)} free`)}
      <meter aria-label="Disk used" value="${used}" max="${room}" high="${room * 0.8}" optimum="0"></meter>
    `;
  return html`
    <div class="tiles">
      ${tile("/outbox", "Waiting in outbox", backlogOf(status).outbox, oldest("outbox"))}
      ${tile("/inbox", "Waiting in inbox", backlogOf(status).inbox, oldest("inbox"))}
      ${tile("/dead-letters", "Dead letters", dead, dead > 0 ? "Retry or purge them" : "None", dead > 0 ? "bad" : "")}
      <div class="card tile">
        <span>Disk used</span><b>${formatSize(used)}</b>
        ${free === null ? note("in the database") : gauge(free)}
      </div>
    </div>
  `;
}

function channels(status: Status, order: readonly string[]): Html {
  const ranks = new Map(order.map((name, rank) => [name, rank]));
  const rankOf = ({ channel }: ChannelStatus): number => ranks.get(channel) ?? order.length;
  const oldest = (ageMs: number | null): HtmlContent => ageMs === null ? muted("–") : age(ageMs);
  const dead = ({ channel, outbox, inbox }: ChannelStatus): Html =>
    countLink(outbox.dead_letter + inbox.dead_letter, link("/dead-letters", { channel }), "bad");
  const waiting = (row: ChannelStatus, box: "outbox" | "inbox"): Html =>
    countLink(row[box].waiting, link(`/${box}`, { channel: row.channel }));
  const rows = status.channels.toSorted((a, b) => rankOf(a) - rankOf(b));
  const body = rows.length === 0
    ? empty("No messages yet", "Each channel shows here with its first message.")
    : table(rows, [
      { label: "Channel", kind: "lead", cell: (row) => row.channel },
      { label: "Outbox", kind: "number", cell: (row) => waiting(row, "outbox") },
      { label: "Oldest", kind: "number", cell: (row) => oldest(row.outbox.oldest_ms) },
      { label: "Inbox", kind: "number", cell: (row) => waiting(row, "inbox") },
      { label: "Oldest", kind: "number", cell: (row) => oldest(row.inbox.oldest_ms) },
      { label: "Dead letters", kind: "number", cell: dead },
      rows.some((row) => row.outbox.dropped > 0) &&
      { label: "Dropped", kind: "number", cell: (row) => number(row.outbox.dropped) },
    ]);
  return card("Backlog by channel", body);
}
