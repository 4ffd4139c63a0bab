import type { CommandSet } from "../command.ts";

export const CLUSTER_COMMANDS: CommandSet = { cluster: () => import("../commands/cluster.ts") };
