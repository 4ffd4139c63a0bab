// The doctor's last step: what `status` says, from a store that it only looks at.
import { messageOf } from "../../base/errors.ts";
import { readStatus } from "../../app/status.ts";
import type { StatusServices } from "../../app/problem_sources.ts";
import { isUsualOffline, needsAttention, type Problem, problemText } from "../../health/problem.ts";
import type { Finding } from "../checklist.ts";

const STEP = "status";
/** The earlier steps look at these for themselves. */
const CHECKED_EARLIER = new Set(["certificate_expiring", "clock_skew"]);

/** One finding for each problem that needs attention, the failures last. A healthy node has none. */
export async function problemFindings(services: StatusServices, offline: boolean): Promise<Finding[]> {
  let problems: readonly Problem[];
  try {
    problems = (await readStatus(services)).problems;
  } catch (error) {
    return [{ step: STEP, status: "failed", detail: messageOf(error) }];
  }
  const shown = problems.filter((problem) => needsAttention(problem) && !CHECKED_EARLIER.has(problem.kind));
  const fails = (problem: Problem): boolean => problem.severity === "fault" && !(offline && isUsualOffline(problem));
  return shown.toSorted((a, b) => Number(fails(a)) - Number(fails(b)))
    .map((problem) => ({ step: STEP, status: fails(problem) ? "failed" : "warning", detail: problemText(problem) }));
}
