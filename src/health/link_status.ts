// How a tunnel is shown, and what can be wrong with one that is up.
import { formatDuration, isoTime } from "../base/text/units.ts";
import { type LinkState, NEVER_CONNECTED } from "../peers/links.ts";
import { fault, notice, type Problem } from "./problem.ts";
import type { LinkStatus } from "./status.ts";

const SKEW_NOTICE_MS = 30_000;

/** A link's stored state as a status shows it. */
export function describeLink(state: LinkState = NEVER_CONNECTED, running: boolean, nowMs: number): LinkStatus {
  const time = (wallMs: number | null): string | null => wallMs === null ? null : isoTime(wallMs);
  // A node that was killed left its last state behind.
  const connected = running && state.connected;
  return {
    ...state,
    connected,
    conflict: connected ? state.conflict : null,
    since: connected === state.connected ? time(state.since) : null,
    last_contact: time(connected ? nowMs : state.last_contact),
    certificate_expires_at: time(state.certificate_expires_at),
  };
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
