import { readIntegrations } from "../../app/status.ts";
import { problemText } from "../../health/problem.ts";
import { integrationHost } from "../../app/features/integrations.ts";
import type { Services } from "../../app/services.ts";
import { StowlineError } from "../../base/errors.ts";
import { printable } from "../../base/text/text.ts";
import { INTEGRATION_TYPES, integrationType } from "../../integrations/settings/catalog.ts";
import { checkSettings, shownSettings } from "../../integrations/settings/check_settings.ts";
import { whyNeedsHub } from "../../integrations/settings/needs_hub.ts";
import { whyNotOnNats } from "../../integrations/settings/not_on_nats.ts";
import { testIntegration } from "../../integrations/running/load.ts";
import { channelsOf, type Integration } from "../../integration_settings/integration.ts";
import { HubPins } from "../../peers/hub_pins.ts";
import { overlapWarnings } from "../../integration_settings/overlaps.ts";
import type { Command, Group } from "../command.ts";
import { type Invocation, usageError } from "../invocation.ts";
import { fields, remark, table } from "../output.ts";
import { integrationTable } from "../status_text.ts";

const SET = { value: "KEY=VALUE", help: "A setting; may be repeated. A VALUE of - reads stdin" };

const add: Command = {
  summary: "Add a source or a sink; a running node starts it at once",
  args: ["NAME"],
  options: {
    type: { value: "TYPE", help: Object.keys(INTEGRATION_TYPES).join(", ") },
    set: SET,
    disabled: { help: "Do not start it yet" },
  },
  details: "`stowline integration types TYPE` lists the settings of a type.",
  example: "stowline integration add lab --type mllp-source --set listen=127.0.0.1:2575",
  async run(cli) {
    const name = cli.args[0]!;
    const type = cli.required("type");
    const given = await givenSettings(cli);
    await using services = await cli.services();
    const settings = checkSettings(type, given, integrationHost(services));
    const enabled = !cli.flag("disabled");
    checkConsumer(services, { name, type, enabled, settings });
    checkPlaced(services, { name, type, enabled, settings });
    await services.local.integrations.add({ name, type, enabled, settings }, cli.actor);
    printChange(cli, services, "Added");
  },
};

const update: Command = {
  summary: "Change an integration's settings; the others stay as they are",
  args: ["NAME"],
  options: { set: SET, unset: { value: "A,B", help: "Put these settings back to their defaults" } },
  example: "stowline integration update lab --set channel=lab",
  async run(cli) {
    const unset = Object.fromEntries((cli.list("unset") ?? []).map((key) => [key, ""]));
    const given = { ...unset, ...await givenSettings(cli) };
    if (Object.keys(given).length === 0) throw usageError("Say what to change, with --set or --unset.");
    await using services = await cli.services();
    await services.local.integrations.update(cli.args[0]!, "update", cli.actor, (before) => {
      const settings = checkSettings(before.type, { ...before.settings, ...given }, integrationHost(services));
      if (given.consumer) checkConsumer(services, { ...before, settings });
      checkPlaced(services, { ...before, settings }, before);
      return { ...before, settings };
    });
    printChange(cli, services, "Updated");
  },
};

const list: Command = {
  summary: "List the integrations and their states",
  example: "stowline integration list",
  async run(cli) {
    await using services = await cli.services();
    const { integrations, problems } = readIntegrations(services);
    cli.print({ integrations }, integrations.length > 0 ? integrationTable(integrations) : "No integrations.");
    if (!cli.json) problems.map(problemText).forEach(warn);
  },
};

const show: Command = {
  summary: "Show an integration's state and settings",
  args: ["NAME"],
  example: "stowline integration show lab",
  async run(cli) {
    await using services = await cli.services();
    const { settings, ...state } = describe(services, cli.args[0]!);
    cli.print({ ...state, settings }, `${fields(state)}\n\n${fields(settings)}`);
  },
};

const remove: Command = {
  summary: "Remove an integration; messages stay where they are",
  args: ["NAME"],
  example: "stowline integration remove lab",
  async run(cli) {
    await using services = await cli.services();
    await services.local.integrations.remove(cli.args[0]!, cli.actor);
    cli.print({ name: cli.args[0], removed: true }, printable(`Removed ${cli.args[0]}.`));
  },
};

const test: Command = {
  summary: "Check an integration's folder, port or far side, without sending a message",
  args: ["NAME"],
  example: "stowline integration test lab",
  async run(cli) {
    await using services = await cli.services();
    const { name, state } = describe(services, cli.args[0]!);
    const integration = services.local.integrations.get(name);
    const { hub } = integration.settings;
    if (hub && hub !== (services.local.store.db.membership?.hub ?? hub)) {
      throw new StowlineError("invalid_request", `Integration ${name} runs on hub ${hub}. Test it there.`);
    }
    const detail = await testIntegration(integration, integrationHost(services), state === "running");
    cli.print({ name, ok: true, detail }, printable(detail));
  },
};

const types: Command = {
  summary: "List the types of integration, or the settings of one",
  args: ["[TYPE]"],
  example: "stowline integration types webhook-sink",
  run(cli) {
    if (cli.args[0] === undefined) {
      const types = Object.entries(INTEGRATION_TYPES).map(([type, { summary }]) => ({ type, summary }));
      return cli.print({ types }, table(types.map(Object.values)));
    }
    const settings = Object.entries(integrationType(cli.args[0]).settings)
      .map(([name, { required = false, fallback = null, help }]) => ({ name, required, default: fallback, help }));
    const rows = settings.map((each) => [each.name, each.required ? "(required)" : each.default, each.help]);
    cli.print({ settings }, table([["SETTING", "DEFAULT", "MEANING"], ...rows]));
  },
};

/** `stowline integration`. */
export const command: Group = {
  summary: "Connect folders, webhooks, HL7 systems and MQTT brokers",
  commands: {
    add,
    list,
    show,
    update,
    enable: switching("enable", "Start a disabled integration", "Enabled"),
    disable: switching("disable", "Stop an integration and keep its settings; a sink's messages wait", "Disabled"),
    remove,
    test,
    types,
  },
};

function switching(verb: "enable" | "disable", summary: string, done: string): Command {
  return {
    summary,
    args: ["NAME"],
    example: `stowline integration ${verb} lab`,
    async run(cli) {
      await using services = await cli.services();
      const { integrations } = services.local;
      await integrations.update(cli.args[0]!, verb, cli.actor, (before) => ({ ...before, enabled: verb === "enable" }));
      printChange(cli, services, done);
    },
  };
}

async function givenSettings(cli: Invocation): Promise<Record<string, string>> {
  const settings = new Map<string, string>();
  for (const pair of cli.all("set")) {
    const [, key, value] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
    // The text is not repeated: it may be a secret.
    if (!key) throw usageError("--set takes KEY=VALUE.");
    if (settings.has(key)) throw usageError(`--set ${key} was given twice. Separate the items of a list with commas.`);
    settings.set(key, await cli.secret(value!));
  }
  return Object.fromEntries(settings);
}

function describe(services: Services, name: string): { name: string; state?: string; settings: object } {
  const integration = services.local.integrations.get(name);
  const status = readIntegrations(services).integrations.find((each) => each.name === name);
  return { ...status, ...integration, settings: shownSettings(integration) };
}

function checkConsumer({ inbox }: Services, sink: Integration): void {
  const channels = channelsOf(sink);
  if (sink.settings.consumer) inbox.checkConsumer(sink.settings.consumer, channels.length > 0 ? channels : undefined);
}

function checkPlaced({ local: { store }, cluster }: Services, integration: Integration, before?: Integration): void {
  const refusal = cluster && whyNotOnNats(integration.settings);
  if (refusal) throw new StowlineError("invalid_request", refusal);
  const own = store.db.membership?.hub;
  if (!own) return;
  const problem = whyNeedsHub(integration);
  if (problem) throw new StowlineError("invalid_request", `${problem} For this hub, add --set hub=${own}.`);
  const { hub = own } = integration.settings;
  const known = [...new Set([own, ...new HubPins(store).read().keys()])].sort();
  if (known.includes(hub) || hub === before?.settings.hub) return;
  const advice = `Choose from ${known.join(", ")}, or start that hub first.`;
  throw new StowlineError("invalid_request", `No hub named ${hub} has run in this cluster. ${advice}`);
}

function printChange(cli: Invocation, services: Services, done: string): void {
  const { integrations } = services.local;
  const integration = integrations.get(cli.args[0]!);
  const warnings = overlapWarnings(integrations.list());
  cli.print(
    { ...integration, settings: shownSettings(integration), warnings },
    printable(`${done} ${integration.name}. Check it with \`stowline integration test ${integration.name}\`.`),
  );
  if (!cli.json) warnings.forEach(warn);
}

function warn(warning: string): void {
  remark(`Warning: ${printable(warning)}`);
}
