import { dirname, join, resolve } from "node:path";
import { activation, MARK, type ServiceFile, serviceFiles, unit } from "../../operations/service/files.ts";
import { planService, type ServicePlan } from "../../operations/service/plan.ts";
import { installedExecutable } from "../../operations/upgrade/process.ts";
import { errnoOf, messageOf, StowlineError } from "../../base/errors.ts";
import { createFile, removeIfPresent, statIfPresent, syncFolder } from "../../base/files/io.ts";
import { printable, quote } from "../../base/text/text.ts";
import { findConfig } from "../../config/load.ts";
import type { Command, Group } from "../command.ts";
import { type Invocation, usageError } from "../invocation.ts";
import { remark } from "../output.ts";

const options = {
  name: { value: "NAME", help: "Of the unit and its user: stowline (the default), or stowline-WORD for a second node" },
  writable: { value: "DIR", help: "Another folder that the node may write, as for an integration; may be repeated" },
  executable: { value: "FILE", help: "What the unit starts (default: this executable)" },
  root: { value: "DIR", help: "Work on the system mounted here, such as a disk image, which holds the config" },
};

const print: Command = {
  summary: "Print the node's systemd unit",
  options,
  details: "With --json it also gives the other files that `install` writes.",
  example: "stowline service print -c /var/lib/stowline/stowline.toml",
  run(cli) {
    const plan = planOf(cli);
    const files = serviceFiles(plan);
    cli.print({ files, commands: activation(plan), warnings: plan.warnings }, unit(plan).trimEnd());
  },
};

const install: Command = {
  summary: "Write the unit, and the files that make its user and its folders",
  options,
  details: "It starts nothing, and prints the commands that do. Run it again after moving a folder or a port.",
  example: "sudo stowline service install -c /var/lib/stowline/stowline.toml",
  run(cli) {
    const plan = planOf(cli);
    const files = serviceFiles(plan).map((file) => ({ ...file, path: join(rootOf(cli), file.path) }));
    const foreign = files.find(({ path }) => statIfPresent(path) && !Deno.readTextFileSync(path).includes(MARK));
    if (foreign) {
      throw new StowlineError("conflict", `${foreign.path} was not written by this command. Move it, or use --name.`);
    }
    files.forEach(replace);
    const commands = activation(plan);
    cli.print(
      { files: files.map(({ path }) => path), commands, warnings: plan.warnings },
      [
        ...files.map(({ path }) => `Wrote ${printable(path)}`),
        "\nStart it, as root:",
        ...commands.map((line) => `  ${line}`),
        printable(`Then, in ${dirname(plan.configPath)}: \`sudo stowline status\`.`),
      ].join("\n"),
    );
  },
};

export const command: Group = { summary: "Run the node as a hardened systemd service", commands: { print, install } };

function rootOf(cli: Invocation): string {
  return resolve(cli.text("root") ?? "/");
}

function planOf(cli: Invocation): ServicePlan {
  const { environment } = cli.runtime;
  const name = cli.text("name") ?? "stowline";
  // The prefix keeps it from running as root or as another program's user.
  if (!/^stowline(-[a-z0-9]{1,20})?$/.test(name)) {
    throw usageError(`--name takes stowline-WORD, with up to 20 of a-z and 0-9, not ${quote(name)}.`);
  }
  const plan = planService({
    name,
    root: rootOf(cli),
    configPath: findConfig(cli.text("config"), environment),
    executable: resolve(cli.text("executable") ?? installedExecutable()),
    writable: cli.all("writable").map((dir) => resolve(dir)),
  });
  if (cli.json) return plan;
  for (const warning of plan.warnings) remark(`Warning: ${warning}`);
  return plan;
}

function replace({ path, text }: ServiceFile): void {
  const partial = `${path}.partial`;
  try {
    Deno.mkdirSync(dirname(path), { recursive: true });
    removeIfPresent(partial);
    createFile(partial, text, 0o644);
    // Whatever the umask: `systemctl cat` is for every user.
    Deno.chmodSync(partial, 0o644);
    Deno.renameSync(partial, path);
    syncFolder(dirname(path));
  } catch (cause) {
    const problem = errnoOf(cause) ?? messageOf(cause);
    throw new StowlineError("backend", `${path} cannot be written (${problem}). Run this as root.`, { cause });
  }
}
