// A node's way from one release to the next. The old release is in charge until the end, since the new one may do
// anything at all:
//
//   release arrives → checking ──→ trial ──→ done: the process becomes the new release
//                        ↓           ↓
//                 refused, failed  rolled_back
import type { RunningNode } from "../../app/node.ts";
import type { Runtime } from "../../app/runtime.ts";
import { pathsOf } from "../../app/store.ts";
import { RELEASES } from "../../base/message/own_channels.ts";
import { VERSION } from "../../base/version.ts";
import type { Config } from "../../config/schema.ts";
import { ReleaseFolder } from "../../sites/upgrade/release_folder.ts";
import { giveUpSwitching } from "./process.ts";
import type { SiteUpgrade } from "./site_upgrade.ts";

/** Releases being taken for a running node. */
export interface ReleaseIntake extends AsyncDisposable {
  /** Aborts when the node should stop for a release's trial. */
  readonly trialDue: AbortSignal;
}

/** What `stowline run` does about upgrades, before and while its node runs. It loads the work only when there is some. */
export class SelfUpgrade {
  readonly #folder: ReleaseFolder;

  constructor(private config: Config, private readonly runtime: Runtime) {
    this.#folder = new ReleaseFolder(pathsOf(config));
  }

  /**
   * Runs a trial that is due or was cut short. If the release stays, this does not return. A node that takes no release
   * then gives up the means to start one.
   */
  async beforeStart(stop: AbortSignal): Promise<void> {
    const { config } = this;
    const { attempt } = this.#folder.read();
    if (attempt?.step === "trial" && attempt.from === VERSION) {
      const { settleTrial } = await import("./trial.ts");
      await settleTrial(config, this.runtime, attempt, stop);
    }
    if (config.role === "hub" || !config.remote.allow.includes("upgrade")) giveUpSwitching();
  }

  /** Takes the hub's releases until the result is disposed of. */
  async takeReleases({ services }: RunningNode): Promise<ReleaseIntake> {
    const trialDue = new AbortController();
    const ended = new AbortController();
    const stopping = AbortSignal.any([trialDue.signal, ended.signal]);
    let upgrade: SiteUpgrade | undefined;
    const load = async (): Promise<SiteUpgrade> => {
      const { SiteUpgrade } = await import("./site_upgrade.ts");
      return upgrade ??= new SiteUpgrade(services, this.#folder, stopping, () => trialDue.abort());
    };

    const { attempt, last } = this.#folder.read();
    if (attempt || last?.isTold === false) (await load()).resume();
    const handler = services.config.role === "agent"
      ? services.local.own.handle(RELEASES, async (message) => await (await load()).take(message))
      : undefined;
    return {
      trialDue: trialDue.signal,
      [Symbol.asyncDispose]: async () => {
        ended.abort();
        await handler?.[Symbol.asyncDispose]();
        await upgrade?.idle;
        this.config = services.config;
      },
    };
  }
}
