import type { CommandSet } from "../command.ts";

export const FIELD_COMMANDS: CommandSet = {};
