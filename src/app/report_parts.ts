import type { SiteReport } from "../sites/report.ts";
import { ReleaseFolder } from "../sites/upgrade/release_folder.ts";
import { reportedUpgrade } from "../sites/upgrade/site_status.ts";
import { configOutcomeOf } from "./features/pushed_config.ts";
import type { Services } from "./services.ts";

/** Reads one module's part of a site's report from the store. It is cheap, writes nothing, and gives no age. */
export type ReportPart = (services: Services) => Partial<SiteReport> | Promise<Partial<SiteReport>>;

/** What a site reports beside its status. */
export const REPORT_PARTS: readonly ReportPart[] = [
  (services) => ({ fleet_config: configOutcomeOf(services) }),
  ({ local }) => reportedUpgrade(new ReleaseFolder(local.store.paths).read()),
];
