import { rolloutsOf } from "../../../app/rollouts.ts";
import { quote } from "../../../base/text/text.ts";
import { isoTime } from "../../../base/text/units.ts";
import type { Command, Group } from "../../command.ts";
import { type Invocation, usageError } from "../../invocation.ts";
import { table } from "../../output.ts";
import { rolloutJson, rolloutText } from "../../rollout_text.ts";
import { hubServices } from "./hub_services.ts";

const list: Command = {
  summary: "List the last 20 rollouts",
  example: "stowline fleet rollout list",
  async run(cli) {
    await using services = await hubServices(cli);
    const rollouts = rolloutsOf(services).list();
    const rows = rollouts.map(({ number, label, target, state, sites, actor, createdAt }) => {
      const meant = sites.filter(({ state }) => state !== "skipped");
      const done = `${meant.filter(({ state }) => state === "done").length} of ${meant.length}`;
      return [number, label.version, target, state, done, actor, isoTime(createdAt)];
    });
    const heading = ["ROLLOUT", "VERSION", "TO", "STATE", "DONE", "BY", "STARTED"];
    cli.print({ rollouts: rollouts.map(rolloutJson) }, table([heading, ...rows]));
  },
};

const show: Command = {
  summary: "Show how far each site has come, in the latest rollout or in this one",
  args: ["[NUMBER]"],
  example: "stowline fleet rollout show",
  async run(cli) {
    const number = numberOf(cli);
    await using services = await hubServices(cli);
    const rollout = rolloutsOf(services).get(number);
    cli.print(rolloutJson(rollout), rolloutText(rollout));
  },
};

const cancel: Command = {
  summary: "Send the release to no more sites",
  args: ["NUMBER"],
  details: "A site that has the release already goes on with it.",
  example: "stowline fleet rollout cancel 3",
  async run(cli) {
    const wanted = numberOf(cli);
    await using services = await hubServices(cli);
    const rollouts = rolloutsOf(services);
    const { number } = rollouts.get(wanted);
    await rollouts.cancel(number, cli.actor);
    const rollout = rollouts.get(number);
    cli.print(rolloutJson(rollout), rolloutText(rollout));
  },
};

export const rollout: Group = {
  summary: "See and cancel what `fleet upgrade` started",
  commands: { list, show, cancel },
};

function numberOf({ args: [text] }: Invocation): number | undefined {
  if (text === undefined) return undefined;
  if (/^\d{1,9}$/.test(text)) return Number(text);
  throw usageError(`${quote(text)} is not the number of a rollout.`);
}
