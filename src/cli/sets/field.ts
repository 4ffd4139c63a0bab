import type { CommandSet } from "../command.ts";

export const FIELD_COMMANDS: CommandSet = {
  export: () => import("../commands/export.ts"),
  import: () => import("../commands/import.ts"),
  selftest: () => import("../commands/selftest.ts"),
  doctor: () => import("../commands/doctor.ts"),
};
