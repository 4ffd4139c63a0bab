import { UPGRADE_ANSWERS } from "../../base/message/own_channels.ts";
import { RolloutDriver } from "../../fleet/upgrade/rollout_driver.ts";
import { allRollouts } from "../../sites/upgrade/rollout_tables.ts";
import type { Rollouts } from "../../sites/upgrade/rollouts.ts";
import type { Feature } from "./feature.ts";

/** Takes the sites' answers about upgrades, and drives a hub's rollouts. A hub that has had none loads no more. */
export const startRollouts: Feature = ({ services }) => {
  const { config, cluster, local: { own, store: { db } }, runtime: { clock, log } } = services;
  if (config.role !== "hub" || cluster) return Promise.resolve(undefined);
  const load = async (): Promise<Rollouts> => (await import("../rollouts.ts")).rolloutsOf(services);
  const started = new AsyncDisposableStack();
  const advance = async (includesAway: boolean): Promise<boolean> =>
    allRollouts(db.reader).length > 0 && await (await load()).advance(includesAway);
  const driver = started.use(new RolloutDriver({ advance }, clock, log));
  started.defer(db.watcher.listen("rollouts", () => driver.wake()));
  started.use(own.handle(UPGRADE_ANSWERS, async (message) => {
    const { readAnswer } = await import("../../sites/upgrade/messages.ts");
    await (await load()).takeAnswer(message.from, readAnswer(message));
  }));
  driver.wake();
  return Promise.resolve(started);
};
