import { resolve } from "node:path";
import { rolloutsOf } from "../../../app/rollouts.ts";
import { sleep } from "../../../base/time/clock.ts";
import { chooseGroup, chooseSite, sitesLikelyToRefuse } from "../../../operations/upgrade/choose_sites.ts";
import { readRelease } from "../../../sites/upgrade/release_file.ts";
import { hasFailed } from "../../../sites/upgrade/rollout.ts";
import type { Command } from "../../command.ts";
import { usageError } from "../../invocation.ts";
import { remark } from "../../output.ts";
import { rolloutJson, rolloutText } from "../../rollout_text.ts";
import { hubServices } from "./hub_services.ts";

const FIRST_ANSWER_MS = 15_000;
const LOOK_EVERY_MS = 200;

export const upgrade: Command = {
  summary: "Send a signed release to a site, or to a group in waves",
  args: ["RELEASE"],
  options: {
    to: { value: "NAME", help: "One site" },
    group: { value: "GROUP", help: "A group: one site first, then waves, until a site fails" },
    except: { value: "A,B", help: "Leave these sites of the group out" },
    wait: { help: "Return only when the rollout has ended" },
  },
  details: "RELEASE is a file from `stowline release sign`. The running hub carries the rollout on by itself.\n" +
    "It exits with 1 if the rollout has stopped by the time that it returns.",
  example: "stowline fleet upgrade stowline-0.2.0-linux-x64.release --group wards",
  async run(cli) {
    const to = cli.text("to");
    const group = cli.text("group");
    if (!to === !group) throw usageError("Give --to NAME or --group GROUP.");
    if (to && cli.flag("except")) throw usageError("--except goes with --group.");
    const file = resolve(cli.args[0]!);
    const label = await readRelease(file);
    await using services = await hubServices(cli);
    const rollouts = rolloutsOf(services);
    const chosen = to ? chooseSite(services, to) : chooseGroup(services, group!, cli.list("except") ?? [], label);
    let rollout = rollouts.get(await rollouts.start({ ...chosen, file, label, actor: cli.actor }));

    // A connected site says at once whether it takes the release, which is worth a short wait.
    const { clock } = cli.runtime;
    const deadlineMs = clock.monotonicMs() + FIRST_ANSWER_MS;
    const awaitsAnswer = (): boolean =>
      rollout.sites.some(({ state }) => state === "offered") && clock.monotonicMs() < deadlineMs;
    while (rollout.state === "running" && (cli.flag("wait") || awaitsAnswer())) {
      await sleep(clock, LOOK_EVERY_MS);
      rollout = rollouts.get(rollout.number);
    }

    const advice = rollout.state === "running" ? "\nFollow it with `stowline fleet rollout show`." : "";
    cli.print(rolloutJson(rollout), rolloutText(rollout) + advice);
    const failed = rollout.sites.find(hasFailed);
    if (failed && !cli.json) remark(`stowline: The rollout stopped at ${failed.name}. ${failed.reason ?? ""}`);
    const doubtful = rollout.state === "running" && !cli.json ? sitesLikelyToRefuse(services, chosen.sites) : [];
    if (doubtful.length > 0) {
      const advice = 'Each needs "upgrade" in allow under [remote], and a restart, or the rollout will stop there.';
      remark(`stowline: By their last reports, these sites allow no upgrade: ${doubtful.join(", ")}. ${advice}`);
    }
    return ["running", "done"].includes(rollout.state) ? 0 : 1;
  },
};
