// A site in words, for the terminal and the console alike. They still have to be escaped.
import { formatDuration, formatSize } from "../base/text/units.ts";
import type { ShownReport } from "./shown_report.ts";
import type { Site } from "./site.ts";

/** Why a hub knows little of a site that is `limited`. */
export const LIMITED =
  "This site runs an older release, which makes no reports, so the hub sees only its link and its outbox.";

/** What a site has reported beside its lists, each with its label. What is not known is left out. */
export function siteFacts({ version, groups, report }: Site): [label: string, text: string][] {
  const facts: [string, string | null | undefined][] = [
    ["Groups", groups.join(", ")],
    ["Version", version && [version, report?.platform].filter(Boolean).join(" on ")],
    ...report ? reportFacts(report) : [],
  ];
  return facts.filter((fact): fact is [string, string] => Boolean(fact[1]));
}

function reportFacts(report: ShownReport): [string, string | null | undefined][] {
  const { storage: { used_bytes, max_bytes, free_bytes }, allow, fleet_config, upgrade } = report;
  const quota = max_bytes > 0 ? ` of ${formatSize(max_bytes)}` : "";
  return [
    ["Disk", `${formatSize(used_bytes)} used${quota}, ${formatSize(free_bytes)} free`],
    ["Clock", skewText(report.clock_skew_ms)],
    ["Certificate ends", report.certificate_expires_at?.slice(0, 10)],
    ["Allows", allow.join(", ") || "nothing but its health"],
    ["Own config", report.config_digest],
    ["Config from the hub", fleet_config && progressText(fleet_config)],
    ["Upgrade", upgrade && progressText(upgrade)],
  ];
}

function skewText(skewMs: number | null): string | null {
  if (skewMs === null) return null;
  if (Math.abs(skewMs) < 2000) return "agrees with the hub's";
  return `${formatDuration(Math.abs(skewMs))} ${skewMs > 0 ? "ahead of" : "behind"} the hub's`;
}

function progressText({ version, state, error }: NonNullable<ShownReport["upgrade" | "fleet_config"]>): string {
  return `${state.replaceAll("_", " ")}${version ? ` (${version})` : ""}${error ? `: ${error}` : ""}`;
}
