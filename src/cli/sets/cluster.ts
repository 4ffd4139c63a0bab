import type { CommandSet } from "../command.ts";

export const CLUSTER_COMMANDS: CommandSet = {};
