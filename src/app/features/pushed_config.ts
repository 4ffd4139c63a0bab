import { messageOf } from "../../base/errors.ts";
import { CONFIGS } from "../../base/message/own_channels.ts";
import type { Cancel } from "../../base/time/clock.ts";
import type { PushedSite } from "../../setup/pushed/pushed_setup.ts";
import type { ConfigOutcome } from "../../sites/config/offer.ts";
import { ReceivedConfig } from "../../sites/config/received_config.ts";
import { pinPaths } from "../path_pins.ts";
import type { PushedFollower } from "../pushed_follower.ts";
import type { Services } from "../services.ts";
import type { Feature } from "./feature.ts";

/** What became of the latest config from the hub. Undefined if there has been none. */
export function configOutcomeOf({ local: { store } }: Pick<Services, "local">): ConfigOutcome | undefined {
  return new ReceivedConfig(store).outcome(store.db.reader);
}

/** An agent takes configs from its hub. Until there is one, it loads nothing. */
export async function followPushedConfig(
  services: Services,
  integrations: Pick<PushedSite, "host" | "failureOf">,
): Promise<AsyncDisposable> {
  const started = new AsyncDisposableStack();
  started.defer(keepPathsPinned(services));
  let loading: Promise<PushedFollower> | undefined;
  async function load(): Promise<PushedFollower> {
    const { PushedFollower } = await import("../pushed_follower.ts");
    const follower = new PushedFollower(services, integrations);
    await follower.start();
    return follower;
  }
  started.defer(async () => await (await loading)?.[Symbol.asyncDispose]());
  if (hasPushedConfig(services)) await (loading = load());
  started.use(
    services.local.own.handle(CONFIGS, async (message) => await (await (loading ??= load())).receive(message)),
  );
  return started;
}

/** A hub keeps its sites' configs in step with what was applied. */
export const startConfigSending: Feature = async ({ services }) => {
  if (services.config.role !== "hub" || services.cluster) return undefined;
  const [{ fleetConfigsOf }, { keepInStep }] = await Promise.all([
    import("../fleet_configs.ts"),
    import("../../fleet/config/keep_in_step.ts"),
  ]);
  const { peers, raised, runtime, local: { siteReports, store: { db: { watcher } } } } = services;
  const listen = watcher.listen.bind(watcher);
  return keepInStep({ ...runtime, peers, raised, siteReports, listen, sender: fleetConfigsOf(services).sender });
};

/** Nothing waits for this, since a share whose server is gone does not answer. */
function keepPathsPinned(services: Services): Cancel {
  const { local: { store }, runtime: { log } } = services;
  let pinning = Promise.resolve();
  function pin(): void {
    pinning = pinning.then(() => pinPaths(store, services.config.remote.paths))
      .catch((error) => log.warn("could not note where remote.paths lead", { error: messageOf(error) }));
  }
  pin();
  return services.onReconfigure(pin);
}

function hasPushedConfig(services: Services): boolean {
  try {
    return configOutcomeOf(services) !== undefined;
  } catch {
    // Damage must not keep a node from starting. The follower logs it.
    return true;
  }
}
