import { INBOX_STATUSES } from "../../messages/mailbox.ts";
import type { Group } from "../command.ts";
import { mailboxCommands } from "../mailbox_commands.ts";

export const command: Group = {
  summary: "Look into the inbox, and replay its dead letters",
  commands: mailboxCommands("inbox", INBOX_STATUSES, (services) => services.inbox),
};
