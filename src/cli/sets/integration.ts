import type { CommandSet } from "../command.ts";

export const INTEGRATION_COMMANDS: CommandSet = {
  integration: () => import("../commands/integration.ts"),
};
