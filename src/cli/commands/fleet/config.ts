import { fleetConfigsOf } from "../../../app/fleet_configs.ts";
import type { Services } from "../../../app/services.ts";
import { printable, quote } from "../../../base/text/text.ts";
import { isoTime } from "../../../base/text/units.ts";
import { isInStep, readProgress } from "../../../operations/fleet_config/progress.ts";
import { type ConfigTarget, KEPT_VERSIONS, targetKey } from "../../../sites/config/versions.ts";
import type { Command, Group } from "../../command.ts";
import { type Invocation, usageError } from "../../invocation.ts";
import { table } from "../../output.ts";
import {
  CHANGE_OPTIONS,
  changeConfig,
  namedTarget,
  progressText,
  requiredTarget,
  TARGET_OPTIONS,
  WAIT,
} from "./config_change.ts";
import { hubServices } from "./hub_services.ts";

const status: Command = {
  summary: "Show which config each site should run, and which it runs",
  options: { ...TARGET_OPTIONS, wait: WAIT },
  example: "stowline fleet config status --group wards",
  async run(cli) {
    const waitMs = cli.duration("wait");
    await using services = await hubServices(cli);
    const sites = await readProgress(services, namedTarget(cli, services), waitMs);
    cli.print({ sites }, progressText(sites));
    return Number(waitMs !== undefined && !sites.every(isInStep));
  },
};

const list: Command = {
  summary: "List the versions that were applied, the newest first",
  options: TARGET_OPTIONS,
  details: `The hub keeps the last ${KEPT_VERSIONS} for each group and each site.`,
  example: "stowline fleet config list --group wards",
  async run(cli) {
    await using services = await hubServices(cli);
    const target = namedTarget(cli, services);
    const versions = [...fleetConfigsOf(services).versions.all(services.local.store.db.reader)]
      .filter(([key]) => !target || key === targetKey(target))
      .flatMap(([, { kind, name, versions }]) =>
        versions.map(({ version, actor, appliedAt, digest }) => {
          return { kind, name, version, applied_at: isoTime(appliedAt), actor, empty: !digest };
        })
      );
    const rows = versions.map((
      it,
    ) => [`${it.kind} ${it.name}`, it.version, it.applied_at, it.actor, it.empty ? "sets nothing" : ""]);
    cli.print({ versions }, table([["FOR", "VERSION", "APPLIED", "BY"], ...rows]));
  },
};

const show: Command = {
  summary: "Print the file of a version; else of the newest",
  args: ["[VERSION]"],
  options: TARGET_OPTIONS,
  example: "stowline fleet config show 3 --group wards",
  async run(cli) {
    await using services = await hubServices(cli);
    const target = requiredTarget(cli, services);
    const { version, text } = namedVersion(cli, services, target);
    // Line ends and tabs stay, so that the output can be applied again.
    cli.print({ target, version, text }, text.trimEnd().replace(/[^\n\t]+/g, printable));
  },
};

const restore: Command = {
  summary: "Apply an earlier version again, as a new one",
  args: ["VERSION"],
  options: CHANGE_OPTIONS,
  example: "stowline fleet config restore 3 --group wards",
  async run(cli) {
    await using services = await hubServices(cli);
    const target = requiredTarget(cli, services);
    return await changeConfig(cli, services, {
      target,
      text: namedVersion(cli, services, target).text,
      verb: "restore",
    });
  },
};

const clear: Command = {
  summary: "Take back what was applied to a site or a group",
  options: CHANGE_OPTIONS,
  details: "The sites remove those channels and integrations, and keep their messages.",
  example: "stowline fleet config clear --to ward-3",
  async run(cli) {
    await using services = await hubServices(cli);
    return await changeConfig(cli, services, { target: requiredTarget(cli, services), text: "", verb: "clear" });
  },
};

export const config: Group = {
  summary: "Follow, list and restore what `fleet apply` has set",
  commands: { status, list, show, restore, clear },
};

function namedVersion(cli: Invocation, services: Services, target: ConfigTarget): { version: number; text: string } {
  const { versions } = fleetConfigsOf(services);
  const { reader } = services.local.store.db;
  const [typed] = cli.args;
  if (typed !== undefined && !/^v?\d+$/.test(typed)) {
    throw usageError(`VERSION must be a number, and not ${quote(typed)}.`);
  }
  const version = typed ? Number(typed.replace("v", "")) : versions.history(reader, target)?.versions[0]?.version ?? 1;
  return { version, text: versions.text(reader, target, version) };
}
