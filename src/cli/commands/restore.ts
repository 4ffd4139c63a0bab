import { resolve } from "node:path";
import { restore } from "../../operations/restore.ts";
import { printable } from "../../base/text/text.ts";
import type { Command } from "../command.ts";

export const command: Command = {
  summary: "Verify a backup, and put it in the store's place; the node has to be stopped",
  args: ["FILE"],
  options: {
    "dry-run": { help: "Only verify it; the node may be running" },
    force: { help: "Take it even if some of its values were damaged before it was made" },
  },
  details: "The store that it replaces is kept in the data folder.\n" +
    "For a backup from before a key rotation, set CA_MASTER_KEY_OLD to the key of that time.",
  example: "stowline restore /mnt/usb/ward-3.backup",
  async run(cli) {
    const options = { actor: cli.actor, force: cli.flag("force"), dryRun: cli.flag("dry-run") };
    const result = await restore(cli.config(), cli.runtime, resolve(cli.args[0]!), options);
    const lines = result.restored
      ? [
        `Restored the backup of ${result.created_at}.`,
        ...result.kept ? [`The previous store is in ${result.kept}. Delete it when you no longer need it.`] : [],
        "Peers and tokens are as they were then: revoke again any that you have revoked since.",
      ]
      : [`The backup of ${result.created_at} can be restored. Nothing was changed.`];
    cli.print(result, lines.map(printable).join("\n"));
  },
};
