// What an agent tells its hub about its health. It holds no payload or secret, and no age, which would change by
// itself: times are milliseconds since 1970, by the site's clock.
import * as v from "valibot";
import type { Shape } from "../base/shapes.ts";
import { CONFIG_OUTCOME } from "./config/offer.ts";
import {
  BOUNDED_COUNT as COUNT,
  BOUNDED_NAME as NAME,
  BOUNDED_SENTENCES as SENTENCES,
  BOUNDED_TIME as TIME,
  boundedList,
} from "./untrusted.ts";

/** How a report reaches the hub. */
export type ReportRoute = "tunnel" | "bundle";

/** Of each list, a report holds this many entries. */
const MAX_REPORTED = 100;

const BACKLOG = v.object({ waiting: COUNT, dead_letter: COUNT, oldest_at: v.nullable(TIME) });

const PROBLEM = v.object({
  kind: v.fallback(v.pipe(v.string(), v.regex(/^[a-z_]{1,40}$/)), "unknown"),
  severity: v.picklist(["fault", "notice"]),
  about: v.partial(
    v.object({ box: v.picklist(["outbox", "inbox"]), channel: NAME, consumer: NAME, integration: NAME }),
  ),
  cause: SENTENCES,
  next_step: SENTENCES,
});

/** The latest upgrade that the hub has sent. */
const UPGRADE = v.object({
  /** The release's version. */
  version: v.nullable(NAME),
  /** One word, such as `done` or `rolled_back`. */
  state: NAME,
  error: v.nullable(SENTENCES),
});

/** A site's report. Parsing bounds every text and list, and drops the fields of a newer release. */
export const SITE_REPORT = v.object({
  version: NAME,
  /** Such as `linux-x64`. */
  platform: NAME,
  /** What `[remote]` allows. */
  allow: boundedList(NAME, 16),
  /** A short hash of the site's own config. Sites with the same settings have the same one. */
  config_digest: NAME,
  fleet_config: v.optional(CONFIG_OUTCOME),
  upgrade: v.optional(UPGRADE),
  storage: v.object({ used_bytes: COUNT, max_bytes: COUNT, free_bytes: COUNT }),
  /** How far the site's clock is ahead of the hub's. */
  clock_skew_ms: v.nullable(v.pipe(v.number(), v.safeInteger())),
  /** When the first of the site's own certificates ends. */
  certificate_expires_at: v.nullable(TIME),
  /** Those that hold a backlog or dead letters. */
  channels: boundedList(v.object({ channel: NAME, outbox: BACKLOG, inbox: BACKLOG }), MAX_REPORTED),
  integrations: boundedList(
    v.object({ name: NAME, type: NAME, state: NAME, last_error: v.nullable(SENTENCES) }),
    MAX_REPORTED,
  ),
  problems: boundedList(PROBLEM, MAX_REPORTED),
});

export type SiteReport = Shape<typeof SITE_REPORT>;
