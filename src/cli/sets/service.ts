import type { CommandSet } from "../command.ts";

export const SERVICE_COMMANDS: CommandSet = {};
