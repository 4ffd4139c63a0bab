import type { NodeReading } from "../health/read_status.ts";
import { describeSites, type Site } from "../sites/site.ts";
import type { Services } from "./services.ts";

/** A hub's sites, from a reading of its status and their last reports. */
export function sitesOf({ peers, local, runtime }: Services, reading: NodeReading): Site[] {
  return describeSites({ reading, peers, reports: local.siteReports.all(), nowMs: runtime.clock.wallMs() });
}
