import type { CommandSet } from "../command.ts";

export const STORE_COMMANDS: CommandSet = {};
