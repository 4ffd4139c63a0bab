import type { Site } from "../../sites/site.ts";
import { gauge } from "./prometheus.ts";

/** A hub's sites, summed by group. */
export function groupMetrics(sites: readonly Site[]): string[] {
  const memberships = sites.flatMap(({ groups, waiting }) => groups.map((group) => ({ group, waiting })));
  const groups = [...Map.groupBy(memberships, ({ group }) => group)];
  return [
    gauge("stowline_group_agents", "The agents in a group.", groups.map(([group, { length }]) => [{ group }, length])),
    gauge(
      "stowline_group_waiting_messages",
      "What this hub holds for a group's agents.",
      groups.map(([group, members]) => [{ group }, members.reduce((sum, { waiting }) => sum + waiting, 0)]),
    ),
  ];
}
