// An agent's report about itself, from its services.
import * as v from "valibot";
import { PLATFORM } from "../base/version.ts";
import type { Config } from "../config/schema.ts";
import { sha256Hex } from "../crypto/hash.ts";
import { REPORT_AHEAD_MS, Reporter } from "../fleet/reporter.ts";
import { reportHealth } from "../sites/health_report.ts";
import { type ReportRoute, SITE_REPORT, type SiteReport } from "../sites/report.ts";
import { certificateFromFiles } from "./certificates.ts";
import { REPORT_PARTS } from "./report_parts.ts";
import type { Services } from "./services.ts";
import { readWithoutRoomUse } from "./status.ts";

/** The report as the hub will take it. It writes nothing, and works from a command too. */
export async function readReport(services: Services, route: ReportRoute): Promise<SiteReport> {
  const { config, runtime: { clock } } = services;
  const reading = await readWithoutRoomUse(services, REPORT_AHEAD_MS);
  const health = reportHealth(reading, route, clock.wallMs());
  // A part that damage has spoilt is left out, so that the hub hears of the damage.
  const parts = await Promise.all(REPORT_PARTS.map((part) => Promise.try(part, services).catch(() => ({}))));
  const report: SiteReport = {
    ...health,
    platform: PLATFORM,
    allow: config.remote.allow,
    config_digest: digestOf(config),
    certificate_expires_at: firstExpiry(config),
  };
  return v.parse(SITE_REPORT, Object.assign(report, ...parts));
}

/** The reporter for an agent's tunnel. An integration's error and a raised problem are both stored as settings. */
export function reporterOf(services: Services): Reporter {
  return new Reporter({
    ...services.runtime,
    read: () => readReport(services, "tunnel"),
    onChange: (listener) => services.local.store.db.watcher.listen("settings", listener),
  });
}

/** It leaves out the two keys that may hold a secret. */
function digestOf({ tables }: Config): string {
  const tunnel = { ...tables.tunnel as object, join: undefined, proxy: undefined };
  return sha256Hex(JSON.stringify({ ...tables, tunnel })).slice(0, 12);
}

function firstExpiry(config: Config): number | null {
  const times = (["tunnel", "api"] as const).flatMap((section) => {
    try {
      return certificateFromFiles(config, section)?.expiresAt ?? [];
    } catch {
      return []; // It is among the problems.
    }
  });
  return times.length > 0 ? Math.min(...times) : null;
}
