import { VERSION } from "../../../src/base/version.ts";
import { fault } from "../../../src/health/problem.ts";
import type { SiteReport } from "../../../src/sites/report.ts";

const ERROR = "Cannot connect to 10.0.4.17:9100: the connection was refused. Check that it is running.";
const NOTHING = { waiting: 0, dead_letter: 0, oldest_at: null };

/** The report of a site with three integrations. With `isFailing`, one of them holds up a channel. */
export function sampleReport(isFailing: boolean): SiteReport {
  const running = (name: string, type: string): SiteReport["integrations"][number] => {
    return { name, type, state: "running", last_error: null };
  };
  const printer = running("printer", "webhook-sink");
  const about = { integration: printer.name };
  const held = { channel: "labels", outbox: NOTHING, inbox: { waiting: 12, dead_letter: 0, oldest_at: Date.now() } };
  return {
    version: VERSION,
    platform: "linux-aarch64",
    allow: ["config", "logs"],
    config_digest: "77d58736b80e",
    storage: { used_bytes: 4_200_000, max_bytes: 0, free_bytes: 8_000_000_000 },
    clock_skew_ms: 0,
    certificate_expires_at: null,
    channels: isFailing ? [held] : [],
    integrations: [
      isFailing ? { ...printer, state: "failing", last_error: ERROR } : printer,
      running("analyser", "mllp-source"),
      running("scans", "folder-source"),
    ],
    problems: isFailing
      ? [fault("integration_failing", `Integration printer is failing. ${ERROR}`, "Mend that.", about)]
      : [],
  };
}
