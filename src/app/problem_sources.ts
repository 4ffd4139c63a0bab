import { damageProblems } from "../health/damage_problems.ts";
import { certificateFileProblems, fullStoreProblems } from "../health/node_problems.ts";
import type { Problem } from "../health/problem.ts";
import { certificateFromFiles } from "./certificates.ts";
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
  ({ local }) => damageProblems(local.store.db.damage.notes()),
  ({ local }) => fullStoreProblems(local.store.db.space.isNearlyFull()),
  ({ config, runtime }) =>
    (["tunnel", "api"] as const).flatMap((section) =>
      certificateFileProblems(section, () => certificateFromFiles(config, section), runtime.clock.wallMs())
    ),
];
