import { certificateFileProblems, fullStoreProblems } from "../health/node_problems.ts";
import type { Problem } from "../health/problem.ts";
import { certificateFromFiles } from "./certificates.ts";
import type { Services } from "./services.ts";

/** Hands one module's facts to the function in health/ that words them. It is cheap, and writes nothing. */
export type ProblemSource = (services: Services) => Problem[] | Promise<Problem[]>;

/** Everything that `status` asks for problems, besides the lanes, the links and the integrations. */
export const PROBLEM_SOURCES: readonly ProblemSource[] = [
  ({ raised }) => raised.all(),
  ({ local }) => fullStoreProblems(local.store.db.space.isNearlyFull()),
  ({ config, runtime }) =>
    (["tunnel", "api"] as const).flatMap((section) =>
      certificateFileProblems(section, () => certificateFromFiles(config, section), runtime.clock.wallMs())
    ),
];
