import type { SiteReport } from "../../src/sites/report.ts";

/** A healthy site's report, with some fields changed. */
export function siteReport(changes: Partial<SiteReport> = {}): SiteReport {
  return {
    version: "0.1.0",
    platform: "linux-arm64",
    allow: [],
    config_digest: "77d58736b80e",
    storage: { used_bytes: 200_000, max_bytes: 0, free_bytes: 8_000_000_000 },
    clock_skew_ms: 0,
    certificate_expires_at: null,
    channels: [],
    integrations: [],
    problems: [],
    ...changes,
  };
}

/** The part of a report that tells of one failing integration. */
export function failing(name: string, error: string): Pick<SiteReport, "integrations" | "problems"> {
  const words = { cause: `Integration ${name} is failing. ${error}`, next_step: "Mend that." };
  return {
    integrations: [{ name, type: "webhook-sink", state: "failing", last_error: error }],
    problems: [{ kind: "integration_failing", severity: "fault", about: { integration: name }, ...words }],
  };
}
