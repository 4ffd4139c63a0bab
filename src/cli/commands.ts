import type { CommandSet } from "./command.ts";
import { CLUSTER_COMMANDS } from "./sets/cluster.ts";
import { CONSOLE_COMMANDS } from "./sets/console.ts";
import { FIELD_COMMANDS } from "./sets/field.ts";
import { INTEGRATION_COMMANDS } from "./sets/integration.ts";
import { SERVICE_COMMANDS } from "./sets/service.ts";
import { STORE_COMMANDS } from "./sets/store.ts";

/** Loaded on demand, so that no command pays for the others. */
export const COMMANDS: CommandSet = {
  init: () => import("./commands/init.ts"),
  join: () => import("./commands/join.ts"),
  run: () => import("./commands/run.ts"),
  dev: () => import("./commands/dev.ts"),
  status: () => import("./commands/status.ts"),
  send: () => import("./commands/send.ts"),
  receive: () => import("./commands/receive.ts"),
  outbox: () => import("./commands/outbox.ts"),
  inbox: () => import("./commands/inbox.ts"),
  peer: () => import("./commands/peer.ts"),
  certificate: () => import("./commands/certificate.ts"),
  ...STORE_COMMANDS,
  ...FIELD_COMMANDS,
  ...SERVICE_COMMANDS,
  ...INTEGRATION_COMMANDS,
  ...CONSOLE_COMMANDS,
  ...CLUSTER_COMMANDS,
  completions: async () => (await import("./commands/completions.ts")).completionsOf(COMMANDS),
};
