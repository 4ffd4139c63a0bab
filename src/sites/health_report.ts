// A node's status, as the part of a report that tells of its health.
import type { NodeReading } from "../health/read_status.ts";
import { isUsualOffline, needsAttention, type Problem, shortList } from "../health/problem.ts";
import type { ChannelStatus } from "../health/status.ts";
import type { ReportRoute, SiteReport } from "./report.ts";

/** Over the tunnel, younger messages are on their way, and would be gone before anyone read of them. */
const BACKLOG_FROM_MS = 5000;

type Health = Pick<SiteReport, "version" | "storage" | "clock_skew_ms" | "channels" | "integrations" | "problems">;

/** Each list starts with what matters most, since a long one is cut. */
export function reportHealth({ status, problems }: NodeReading, route: ReportRoute, nowMs: number): Health {
  const { used_bytes, max_bytes, free_bytes } = status.storage;
  const skewMs = status.tunnel.clock_skew_ms ?? null;
  const backlogOf = ({ waiting, dead_letter, oldest_ms: ageMs }: ChannelStatus["inbox"]): Backlog => {
    const isBacklog = ageMs !== null && (route === "bundle" || ageMs >= BACKLOG_FROM_MS);
    const oldest_at = isBacklog ? Math.max(0, Math.round(nowMs - ageMs)) : null;
    return { waiting: isBacklog ? waiting : 0, dead_letter, oldest_at };
  };
  const channels = status.channels
    .map(({ channel, outbox, inbox }) => ({ channel, outbox: backlogOf(outbox), inbox: backlogOf(inbox) }))
    .filter(({ outbox, inbox }) => outbox.waiting + outbox.dead_letter + inbox.waiting + inbox.dead_letter > 0);
  const reported = problems.filter((each) => needsAttention(each) && !(route === "bundle" && isUsualOffline(each)));
  return {
    version: status.version,
    storage: { used_bytes, max_bytes, free_bytes: free_bytes ?? 0 },
    clock_skew_ms: skewMs === null ? null : Math.round(skewMs),
    channels,
    integrations: status.integrations
      .map(({ name, type, state, last_error }) => ({ name, type, state, last_error }))
      .sort((a, b) => Number(b.state === "failing") - Number(a.state === "failing")),
    problems: shortList(reported.map(dated)),
  };
}

type Backlog = SiteReport["channels"][number]["inbox"];

function dated(problem: Problem): Problem {
  return { ...problem, cause: problem.datedCause ?? problem.cause };
}
