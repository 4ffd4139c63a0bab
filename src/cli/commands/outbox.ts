import { OUTBOX_STATUSES } from "../../messages/mailbox.ts";
import type { Group } from "../command.ts";
import { mailboxCommands } from "../mailbox_commands.ts";
import { command as groups } from "./outbox_groups.ts";
import { refusals } from "./refusals.ts";

export const command: Group = {
  summary: "Look into the outbox, and replay its dead letters",
  commands: { ...mailboxCommands("outbox", OUTBOX_STATUSES, (services) => services.outbox), groups, refusals },
};
