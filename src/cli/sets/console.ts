import type { CommandSet } from "../command.ts";

export const CONSOLE_COMMANDS: CommandSet = {
  user: () => import("../commands/user.ts"),
};
