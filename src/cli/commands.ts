import type { CommandSet } from "./command.ts";

/**
 * Every top-level command, in the order of the help. Each is loaded on demand, so that no command pays for the others.
 */
export const COMMANDS: CommandSet = {
  init: () => import("./commands/init.ts"),
  join: () => import("./commands/join.ts"),
  run: () => import("./commands/run.ts"),
  config: () => import("./commands/config.ts"),
  dev: () => import("./commands/dev.ts"),
  status: () => import("./commands/status.ts"),
  send: () => import("./commands/send.ts"),
  receive: () => import("./commands/receive.ts"),
  outbox: () => import("./commands/outbox.ts"),
  inbox: () => import("./commands/inbox.ts"),
  gap: () => import("./commands/gap.ts"),
  peer: () => import("./commands/peer.ts"),
  fleet: () => import("./commands/fleet.ts"),
  certificate: () => import("./commands/certificate.ts"),
  channel: () => import("./commands/channel.ts"),
  kv: () => import("./commands/kv.ts"),
  credential: () => import("./commands/credential.ts"),
  integration: () => import("./commands/integration.ts"),
  user: () => import("./commands/user.ts"),
  export: () => import("./commands/export.ts"),
  import: () => import("./commands/import.ts"),
  key: () => import("./commands/key.ts"),
  audit: () => import("./commands/audit.ts"),
  backup: () => import("./commands/backup.ts"),
  restore: () => import("./commands/restore.ts"),
  check: () => import("./commands/check.ts"),
  migrate: () => import("./commands/migrate.ts"),
  selftest: () => import("./commands/selftest.ts"),
  doctor: () => import("./commands/doctor.ts"),
  service: () => import("./commands/service.ts"),
  cluster: () => import("./commands/cluster.ts"),
  completions: async () => (await import("./commands/completions.ts")).completionsOf(COMMANDS),
};
