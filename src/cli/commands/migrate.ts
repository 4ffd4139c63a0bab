import { resolve } from "node:path";
import { migrateStore } from "../../operations/migrate.ts";
import { printable } from "../../base/text/text.ts";
import type { Command } from "../command.ts";
import { usageError } from "../invocation.ts";

export const command: Command = {
  summary: "Back the store up, and apply this release's migrations; the node has to be stopped",
  options: {
    "dry-run": { help: "Only list what is pending; the node may be running" },
    backup: { value: "FILE", help: "Where the backup goes (default: into backup.dir)" },
    "no-backup": { help: "Take none" },
  },
  details: "A node applies them by itself, without a backup, unless storage.upgrade is false.",
  example: "stowline migrate --dry-run",
  async run(cli) {
    const file = cli.text("backup");
    if (file && cli.flag("no-backup")) throw usageError("Give --backup or --no-backup, not both.");
    const backup = cli.flag("no-backup") ? false : file && resolve(file);
    const result = await migrateStore(cli.config(), cli.runtime, {
      actor: cli.actor,
      dryRun: cli.flag("dry-run"),
      backup,
    });
    const lines = [
      ...result.backup ? [`Wrote the backup ${result.backup}.`] : [],
      ...result.applied.map((name) => `Applied ${name}.`),
      ...result.pending.map((name) => `Pending: ${name}`),
    ];
    cli.print(result, lines.map(printable).join("\n") || "The store is up to date.");
  },
};
