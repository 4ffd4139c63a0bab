// Sites for a person at a terminal. All that a site says goes through `table` or `printable`.
import { printable } from "../base/text/text.ts";
import { formatDuration } from "../base/text/units.ts";
import type { Problem } from "../health/problem.ts";
import type { ShownReport } from "../sites/shown_report.ts";
import type { Site, SiteState } from "../sites/site.ts";
import { LIMITED, siteFacts } from "../sites/site_words.ts";
import { type Cell, table } from "./output.ts";

const HEADER = [
  "SITE",
  "STATE",
  "LAST HEARD",
  "VERSION",
  "GROUPS",
  "BACKLOG",
  "DEAD LETTERS",
  "WAITING HERE",
  "PROBLEMS",
];
const STATES: Record<SiteState, string> = {
  connected: "connected",
  offline: "OFFLINE",
  by_bundle: "by bundle",
  not_joined: "not joined",
  disabled: "disabled",
};

/** One row for each site, and below them each site's problems. */
export function sitesText(sites: readonly Site[], nowMs: number): string {
  const rows = sites.map((site): Cell[] => [
    site.name,
    STATES[site.state],
    heardText(site, nowMs),
    site.limited ? `${site.version ?? "unknown"} (limited)` : site.version,
    site.groups.join(",") || null,
    site.backlog,
    site.dead_letters,
    site.waiting,
    site.problems.length || null,
  ]);
  const problems = sites.flatMap(({ name, problems }) => problems.map(({ cause }) => printable(`${name}: ${cause}`)));
  const limited = sites.some((site) => site.limited) &&
    "A limited site runs an older release, which makes no reports. The hub sees only its link and its outbox.";
  return [table([HEADER, ...rows]), problems.join("\n"), limited].filter(Boolean).join("\n\n");
}

/** All that the hub knows of one site: what is wrong first. */
export function siteText(site: Site, nowMs: number): string {
  const { name, display_name, state, report, report_age_ms: ageMs } = site;
  const overview = table([
    ["Site", display_name ? `${name} (${display_name})` : name],
    ["State", STATES[state]],
    ["Last heard", heardText(site, nowMs)],
    ...report ? [["Report", site.connected ? "current" : `${durationText(ageMs!)} old`]] : [],
    ...siteFacts(site),
    ...site.limited && site.backlog !== null ? [["Its outbox", `${site.backlog} waiting`]] : [],
    ["Waiting here", site.waiting],
  ]);
  return [
    site.problems.flatMap(problemLines).join("\n"),
    overview,
    site.limited && LIMITED,
    ...report ? lists(report) : [],
  ]
    .filter(Boolean).join("\n\n");
}

function problemLines({ cause, next_step }: Problem): string[] {
  return [`Warning: ${printable(cause)}`, `         ${printable(next_step)}`];
}

function lists({ channels, integrations }: ShownReport): (string | false)[] {
  const age = (ageMs: number | null): Cell => ageMs === null ? null : durationText(ageMs);
  return [
    channels.length > 0 && table([
      ["CHANNEL", "OUTBOX", "OLDEST OUT", "DEAD OUT", "INBOX", "OLDEST IN", "DEAD IN"],
      ...channels.map(({ channel, outbox, inbox }) => [
        channel,
        ...[outbox, inbox].flatMap(({ waiting, oldest_ms, dead_letter }) => [waiting, age(oldest_ms), dead_letter]),
      ]),
    ]),
    integrations.length > 0 && table([
      ["INTEGRATION", "TYPE", "STATE", "ERROR"],
      ...integrations.map(({ name, type, state, last_error }) => [name, type, state, last_error]),
    ]),
  ];
}

function heardText({ connected, last_contact }: Site, nowMs: number): string {
  if (connected) return "now";
  return last_contact ? `${durationText(nowMs - Date.parse(last_contact))} ago` : "never";
}

function durationText(durationMs: number): string {
  return formatDuration(Math.max(1000, durationMs));
}
