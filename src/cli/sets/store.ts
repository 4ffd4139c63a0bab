import type { CommandSet } from "../command.ts";

export const STORE_COMMANDS: CommandSet = {
  channel: () => import("../commands/channel.ts"),
  kv: () => import("../commands/kv.ts"),
  credential: () => import("../commands/credential.ts"),
  audit: () => import("../commands/audit.ts"),
  key: () => import("../commands/key.ts"),
  backup: () => import("../commands/backup.ts"),
  restore: () => import("../commands/restore.ts"),
  check: () => import("../commands/check.ts"),
  migrate: () => import("../commands/migrate.ts"),
};
