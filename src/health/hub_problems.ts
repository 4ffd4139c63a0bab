// The words for what can be wrong among hubs that share a database.
import { fault, notice, type Problem } from "./problem.ts";

/** For each name that more than one running hub has. */
export function sharedNameProblems(running: readonly string[]): Problem[] {
  return [...new Set(running.filter((hub, index) => running.indexOf(hub) < index))].map((hub) =>
    fault(
      "hub_name_shared",
      `More than one running hub has the name ${hub}, so they take each other's integrations, pins and config.`,
      "Give each its own cluster.hub, and restart it.",
    )
  );
}

/** For each entry, such as `channel lab`, that the hubs' configs declare in more than one way. */
export function disagreementProblems(disagreements: readonly { entry: string; hubs: string[] }[]): Problem[] {
  return disagreements.map(({ entry, hubs }) =>
    notice(
      "configs_differ",
      `The hubs ${hubs.join(", ")} do not declare the ${entry} alike. The latest edit holds on all of them.`,
      "Make their configs agree, or declare it in only one. For a retired hub, run `stowline cluster forget NAME`.",
    )
  );
}

/** A database that waits for a standby stops every hub. */
export function standbyProblems(lacksStandby: boolean): Problem[] {
  const cause = "The cluster's database has no synchronous standby connected, so no hub can store anything.";
  return lacksStandby ? [fault("standby_missing", cause, "Start one, or empty synchronous_standby_names.")] : [];
}

/** For each running hub that has not got the key to which the cluster has changed. */
export function missingKeyProblems(hubs: readonly string[]): Problem[] {
  return hubs.map((hub) =>
    fault(
      "hub_lacks_key",
      `The hub ${hub} lacks the cluster's new key, so it answers 503 and stores nothing.`,
      "Add the key as a last line to cluster.key_file on that hub. It needs no restart.",
    )
  );
}
