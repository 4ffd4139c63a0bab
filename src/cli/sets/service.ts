import type { CommandSet } from "../command.ts";

export const SERVICE_COMMANDS: CommandSet = {
  service: () => import("../commands/service.ts"),
};
