import { resolve } from "node:path";
import { printable } from "../../base/text/text.ts";
import type { Readmitted } from "../../operations/readmitted.ts";
import { restore, restoreEmpty } from "../../operations/restore.ts";
import type { Command } from "../command.ts";
import { type Invocation, usageError } from "../invocation.ts";

const SINCE: Record<Readmitted["since"], string> = {
  removed: "was removed after the backup",
  disabled: "was disabled after the backup",
  secret_changed: "had its secret changed after the backup, and gets the old one back",
  rights_changed: "had its rights changed after the backup, and gets the old ones back",
  unknown: "may have been revoked after the backup; there is no readable store to compare with",
};

export const command: Command = {
  summary: "Verify a backup, and put it in the store's place; the node has to be stopped",
  args: ["[FILE]"],
  options: {
    "dry-run": { help: "Only verify it; the node may be running" },
    force: { help: "Take it even if some of its values were damaged before it was made" },
    empty: { help: "In place of FILE: start with a new, empty store, when the old one is lost" },
  },
  details: "The store that it replaces is kept in the data folder.\n" +
    "It lists the peers, users and credentials that the backup lets in again.\n" +
    "For a backup from before a key rotation, set CA_MASTER_KEY_OLD to the key of that time.",
  example: "stowline restore /mnt/usb/ward-3.backup",
  async run(cli) {
    if (cli.flag("empty")) return await startEmpty(cli);
    if (!cli.args[0]) throw usageError("FILE is missing. Name a backup, or give --empty.");
    const options = { actor: cli.actor, force: cli.flag("force"), dryRun: cli.flag("dry-run") };
    const result = await restore(cli.config(), cli.runtime, resolve(cli.args[0]), options);
    const outcome = result.restored
      ? `Restored the backup of ${result.created_at}.`
      : `The backup of ${result.created_at} can be restored. Nothing was changed.`;
    const lines = [outcome, ...describeKept(result.kept), ...describeReadmitted(result.readmitted)];
    cli.print(result, lines.map(printable).join("\n"));
  },
};

async function startEmpty(cli: Invocation): Promise<void> {
  if (cli.args[0] || cli.flag("dry-run")) throw usageError("--empty takes no FILE and no --dry-run.");
  const config = cli.config();
  const kept = await restoreEmpty(config, cli.runtime, { actor: cli.actor, force: cli.flag("force") });
  const nextStep = config.role === "hub"
    ? "Add each agent again with `stowline peer add`, and let it join."
    : "Run `stowline join` with a new token from the hub, unless the config names this agent's credentials.";
  const lines = [`Made a new, empty store in ${config.storage.dir}.`, ...describeKept(kept), nextStep];
  cli.print({ restored: true, kept }, lines.map(printable).join("\n"));
}

function describeKept(kept: string | null): string[] {
  return kept ? [`The previous store is in ${kept}. Delete it when you no longer need it.`] : [];
}

function describeReadmitted(readmitted: readonly Readmitted[]): string[] {
  if (readmitted.length === 0) return [];
  return [
    "The backup lets these in again. Revoke or change each that must stay out, before you start the node:",
    ...readmitted.map(({ kind, name, since }) => `  ${kind} ${name} ${SINCE[since]}`),
  ];
}
