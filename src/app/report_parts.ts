import type { SiteReport } from "../sites/report.ts";
import type { Services } from "./services.ts";

/** Reads one module's part of a site's report from the store. It is cheap, writes nothing, and gives no age. */
export type ReportPart = (services: Services) => Partial<SiteReport> | Promise<Partial<SiteReport>>;

/** What a site reports beside its status. */
export const REPORT_PARTS: readonly ReportPart[] = [];
