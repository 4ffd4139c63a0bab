import { DAY_MS } from "../base/text/units.ts";
import { heldReportProblems, ownLaneProblems, refusalProblems } from "../health/answer_problems.ts";
import { unknownCapProblems } from "../health/config_problems.ts";
import { damageProblems } from "../health/damage_problems.ts";
import { gapProblems } from "../health/gap_problems.ts";
import {
  disagreementProblems,
  missingKeyProblems,
  sharedNameProblems,
  standbyProblems,
} from "../health/hub_problems.ts";
import { certificateFileProblems } from "../health/node_problems.ts";
import type { Problem } from "../health/problem.ts";
import { forgettingProblems, fullChannelProblems, fullStoreProblems } from "../health/room_problems.ts";
import { LONG_WAIT_MS } from "../health/wait_problems.ts";
import { forgottenEarlySince } from "../messages/forgotten_early.ts";
import { openGaps } from "../messages/gaps/gap_list.ts";
import { recentRefusals } from "../messages/outcomes/refusals.ts";
import { reportsHeldSince } from "../messages/outcomes/report_queue.ts";
import { troubledOwnLanes } from "../messages/own/dead_letters.ts";
import { limitedChannels, roomUse } from "../messages/room_use.ts";
import { disagreements, hubFiles } from "../setup/hub_files.ts";
import { siteProblems } from "../sites/site_problems.ts";
import { ReleaseFolder } from "../sites/upgrade/release_folder.ts";
import { rolloutProblems } from "../sites/upgrade/rollout_problems.ts";
import { upgradeProblems } from "../sites/upgrade/site_status.ts";
import { offerProblems } from "../sites/config/problems.ts";
import { certificateFromFiles } from "./certificates.ts";
import { configOutcomeOf } from "./features/pushed_config.ts";
import type { Services } from "./services.ts";

/** The services that a status is read from. The doctor has these too, on a store that it must not write to. */
export type StatusServices = Pick<
  Services,
  "config" | "runtime" | "local" | "cluster" | "outbox" | "inbox" | "channels" | "peers" | "links" | "self" | "raised"
>;

/** Hands one module's facts to the function in health/ that words them. It is cheap, and writes nothing. */
export type ProblemSource = (services: StatusServices) => Problem[] | Promise<Problem[]>;

/** Everything that `status` asks for problems, besides the lanes, the links and the integrations. */
export const PROBLEM_SOURCES: readonly ProblemSource[] = [
  ({ config, local }) => config.role === "agent" ? offerProblems(configOutcomeOf({ local })) : [],
  ({ local }) => damageProblems(local.store.db.damage.notes()),
  ({ local: { store: { db } } }) =>
    fullStoreProblems(db.space.isNearlyFull(), () => roomUse(db), db.membership && "cluster.max_bytes"),
  ({ local: { store: { db } } }) => standbyProblems(db.membership?.lacksStandby(db.reader) ?? false),
  ({ local: { store: { db } } }) => sharedNameProblems(db.membership?.runningHubs(db.reader) ?? []),
  ({ local: { store } }) => missingKeyProblems(store.hubsLackingKey?.() ?? []),
  ({ local: { store } }) =>
    store.db.membership ? disagreementProblems(disagreements(hubFiles(store).all(store.db.reader))) : [],
  ({ local }) => fullChannelProblems(limitedChannels(local.store.db.reader)),
  ({ local: { store: { db } } }) => forgettingProblems(forgottenEarlySince(db.reader, db.steady.now() - DAY_MS)),
  ({ local }) => refusalProblems(recentRefusals(local.store.db)),
  ({ local: { store: { db } } }) => heldReportProblems(reportsHeldSince(db.reader, db.steady.now() - LONG_WAIT_MS)),
  ({ local }) => ownLaneProblems(troubledOwnLanes(local.store.db.reader)),
  ({ local }) => gapProblems(openGaps(local.store.db.reader)),
  ({ config, local, peers }) => config.role === "hub" ? siteProblems(local.siteReports.all("troubled"), peers) : [],
  ({ local, runtime }) => upgradeProblems(new ReleaseFolder(local.store.paths).read(), runtime.clock.wallMs()),
  ({ local, runtime }) => rolloutProblems(local.store.db.reader, runtime.clock.wallMs()),
  ({ config, peers }) => unknownCapProblems(Object.keys(config.tunnel.max_rate_to ?? {}), peers),
  ({ config, runtime }) =>
    (["tunnel", "api"] as const).flatMap((section) =>
      certificateFileProblems(section, () => certificateFromFiles(config, section), runtime.clock.wallMs())
    ),
];
