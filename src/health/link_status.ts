// How a tunnel is shown, and what can be wrong with one that is up.
import { formatDuration, formatSize, isoTime } from "../base/text/units.ts";
import { type LinkState, NEVER_CONNECTED } from "../peers/links.ts";
import { trafficAt } from "../peers/traffic.ts";
import { fault, notice, type Problem } from "./problem.ts";
import type { LinkStatus } from "./status.ts";

const SKEW_NOTICE_MS = 30_000;

/** A link's stored state as a status shows it. */
export function describeLink(state: LinkState = NEVER_CONNECTED, running: boolean, nowMs: number): LinkStatus {
  const time = (wallMs: number | null): string | null => wallMs === null ? null : isoTime(wallMs);
  // A node that was killed left its last state behind.
  const connected = running && state.connected;
  const { traffic, ...shown } = state;
  const { today, month } = trafficAt(traffic, nowMs);
  return {
    ...shown,
    connected,
    conflict: connected ? state.conflict : null,
    since: connected === state.connected ? time(state.since) : null,
    last_contact: time(connected ? nowMs : state.last_contact),
    certificate_expires_at: time(state.certificate_expires_at),
    round_trip_ms: connected ? state.round_trip_ms : null,
    bytes_sent_today: today.sent,
    bytes_received_today: today.received,
    bytes_sent_month: month.sent,
    bytes_received_month: month.received,
    compression_ratio: month.unpacked > 0 ? Math.round(month.packed / month.unpacked * 1000) / 1000 : null,
    drains_at: time(connected ? state.drains_at : null),
  };
}

/** A link's figures in words, each with its label. Those that are not known are left out. */
export function linkFigures(link: Partial<LinkStatus>, nowMs: number): [label: string, text: string][] {
  const { round_trip_ms: roundTripMs, compression_ratio: ratio, drains_at: drainsAt } = link;
  const bothWays = (sent = 0, received = 0): string => `${formatSize(sent)} sent, ${formatSize(received)} received`;
  const figures: [string, string][] = [];
  if (typeof roundTripMs === "number") {
    figures.push(["Round trip", formatDuration(Math.max(1, Math.round(roundTripMs)))]);
  }
  if (link.bytes_sent_month) {
    figures.push(["Today", bothWays(link.bytes_sent_today, link.bytes_received_today)]);
    figures.push(["This month", bothWays(link.bytes_sent_month, link.bytes_received_month)]);
  }
  if (typeof ratio === "number") figures.push(["Compression", `to ${Math.ceil(ratio * 100)}% of the size`]);
  if (drainsAt) {
    figures.push(["Backlog", `drained in about ${formatDuration(Math.max(1000, Date.parse(drainsAt) - nowMs))}`]);
  }
  return figures;
}

/** Two machines under one name, or two clocks that disagree. A link that is down shows in the lanes it holds up. */
export function linkProblems(peer: string, { conflict, clock_skew_ms: skewMs }: LinkStatus): Problem[] {
  const problems: Problem[] = [];
  if (conflict) problems.push(fault("identity_conflict", conflict, "Each machine needs a peer of its own.", { peer }));
  if (skewMs !== null && Math.abs(skewMs) >= SKEW_NOTICE_MS) {
    const gap = `${formatDuration(Math.abs(skewMs))} ${skewMs > 0 ? "ahead of" : "behind"}`;
    const nextStep = "Delivery does not depend on it, but timestamps do. Set the clock that is wrong.";
    problems.push(notice("clock_skew", `This machine's clock is ${gap} the hub's.`, nextStep, { peer }));
  }
  return problems;
}
