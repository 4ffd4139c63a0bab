import { isoTime } from "../base/text/units.ts";
import type { SiteReport } from "./report.ts";

/** What waits in one box of one channel at a site. */
export interface SiteBacklog {
  readonly waiting: number;
  readonly dead_letter: number;
  readonly oldest_ms: number | null;
}

/** A report as the hub shows it: with ages and ISO 8601 times, as a status has them. */
export interface ShownReport extends Omit<SiteReport, "problems" | "channels" | "certificate_expires_at"> {
  readonly certificate_expires_at: string | null;
  readonly channels: readonly { readonly channel: string; readonly outbox: SiteBacklog; readonly inbox: SiteBacklog }[];
}

/** Ages are those at `heldAt`, the last moment at which the report is known to have held, by the hub's calendar. */
export function showReport({ problems: _, ...report }: SiteReport, heldAt: number): ShownReport {
  const siteNowMs = heldAt + (report.clock_skew_ms ?? 0);
  const aged = ({ oldest_at, ...counts }: SiteReport["channels"][number]["inbox"]): SiteBacklog => ({
    ...counts,
    oldest_ms: oldest_at === null ? null : Math.max(0, siteNowMs - oldest_at),
  });
  return {
    ...report,
    certificate_expires_at: report.certificate_expires_at === null ? null : isoTime(report.certificate_expires_at),
    channels: report.channels.map(({ channel, outbox, inbox }) => ({
      channel,
      outbox: aged(outbox),
      inbox: aged(inbox),
    })),
  };
}
