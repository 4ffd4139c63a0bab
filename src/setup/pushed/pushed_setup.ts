import * as v from "valibot";
import { HUB } from "../../base/message/delivery.ts";
import { sleep } from "../../base/time/clock.ts";
import type { Config } from "../../config/schema.ts";
import { refusalOf } from "../../fleet/permission.ts";
import type { IntegrationHost } from "../../integrations/contract.ts";
import { CONFIG_OUTCOME, type ConfigOffer, type ConfigOutcome, versionLabel } from "../../sites/config/offer.ts";
import { ReceivedConfig } from "../../sites/config/received_config.ts";
import type { Reader, Transaction } from "../../store/sql.ts";
import { applyPlan } from "../apply.ts";
import { readStoredSetup, type SetupStores } from "../stored_setup.ts";
import { describeMistakes } from "./read_layers.ts";
import { type PushedReview, reviewLayers } from "./review.ts";
import { checkAtSite, startedLocally } from "./site_check.ts";

/** A port can take a moment to pass from one integration to another. */
const START_TRIES = 4;
const START_PAUSE_MS = 750;

/** What a running site needs to take up a config from its hub. */
export interface PushedSite {
  readonly stores: SetupStores;
  readonly host: IntegrationHost;
  config(): Config;
  /** Waits until the integration has started or failed to, and gives the reason for a failure. */
  failureOf(integration: string): Promise<string | undefined>;
}

type Verdict = Pick<ConfigOutcome, "state" | "error">;

/**
 * Makes a site run its hub's latest offer, or else the last one that worked. An offer counts as good only once its
 * integrations have started, so a crash in between goes back too.
 */
export class PushedSetup {
  readonly #received: ReceivedConfig;
  /** Trying it again would interrupt the good config again, so that waits for a new offer, a reload or a restart. */
  #rolledBack: { readonly serial: number; readonly config: Config["remote"]; readonly error: string } | undefined;

  constructor(private readonly site: PushedSite) {
    this.#received = new ReceivedConfig(site.stores.store);
  }

  /** Stores an offer, even one that is not allowed: it is taken up once the site allows it. */
  receive(offer: ConfigOffer): Promise<void> {
    const { store: { db }, audit } = this.site.stores;
    const { serial, digest, layers } = offer;
    return db.write((tx) => {
      const before = this.#received.outcome(tx);
      if (before?.serial === serial && before.digest === digest) return;
      this.#rolledBack = undefined;
      this.#received.setOffer(tx, "latest", offer);
      const { version = null, overridden = [] } = before ?? {};
      this.#received.setOutcome(tx, { serial, digest, state: "pending", error: null, version, overridden });
      const after = { allowed: !refusalOf(this.site.config(), "config"), detail: versionLabel(layers) };
      audit.record(tx, { actor: actorOf(offer), action: "remote.config", subject: "config", after });
    });
  }

  /** Before any integration starts: goes back to the last good config, within what the site's file now says. */
  async prepare(): Promise<void> {
    await this.#commit(this.#good());
  }

  /** Tries the latest offer, and records the outcome. True if it failed for a cause that may pass by itself. */
  async takeUp(): Promise<boolean> {
    const offer = this.#received.offer(this.site.stores.store.db.reader, "latest");
    if (!offer) return false;
    const verdict = await this.#try(offer);
    await this.#commit(verdict.error === null ? offer : this.#good(), { offer, verdict });
    return verdict.state === "refused";
  }

  async #try(offer: ConfigOffer): Promise<Verdict> {
    const { serial, layers } = offer;
    const config = this.site.config();
    const refusal = layers.length > 0 && refusalOf(config, "config");
    if (refusal) return { state: "not_allowed", error: refusal.message };
    if (this.#rolledBack?.serial === serial && this.#rolledBack.config === config.remote) {
      return { state: "rolled_back", error: this.#rolledBack.error };
    }
    const review = this.site.stores.store.db.snapshot((reader) => this.#review(reader, offer));
    const mistakes = await checkAtSite(review, this.site.host);
    if (mistakes.length > 0) return { state: "refused", error: describeMistakes(layers, mistakes) };

    await this.#commit(offer);
    for (const { name, path } of startedLocally(review)) {
      const failure = await this.#lastingFailureOf(name);
      if (!failure) continue;
      const error = describeMistakes(layers, [{ path, text: `${name} cannot start. ${failure}` }])!;
      this.#rolledBack = { serial, config: config.remote, error };
      return { state: "rolled_back", error };
    }
    return { state: "applied", error: null };
  }

  async #lastingFailureOf(name: string): Promise<string | undefined> {
    for (let tries = 1;; tries++) {
      const failure = await this.site.failureOf(name);
      if (!failure || tries === START_TRIES) return failure;
      await sleep(this.site.host.clock, START_PAUSE_MS);
    }
  }

  /** Gives the site the `running` offer, and with it records what became of the latest. It writes only if it must. */
  async #commit(running: ConfigOffer | undefined, result?: { offer: ConfigOffer; verdict: Verdict }): Promise<void> {
    const { stores, stores: { store: { db } } } = this.site;
    const writesFor = (reader: Reader): ((tx: Transaction) => void)[] => {
      const { plan, overridden } = this.#review(reader, running);
      const actor = running ? actorOf(running) : HUB;
      const writes = plan?.hasWork ? [(tx: Transaction) => applyPlan(tx, stores, plan, actor)] : [];
      if (!result) return writes;
      const { offer, offer: { serial, digest }, verdict } = result;
      const version = versionLabel(running?.layers ?? []);
      const outcome = v.parse(CONFIG_OUTCOME, { serial, digest, ...verdict, version, overridden });
      const before = this.#received.outcome(reader)!;
      // A newer offer has arrived meanwhile, and its turn comes next.
      const isLatest = before.serial === serial && before.digest === digest;
      if (isLatest && JSON.stringify(before) === JSON.stringify(outcome)) return writes;
      return [...writes, (tx) => {
        this.#received.setOffer(tx, "good", running);
        if (isLatest) this.#received.setOutcome(tx, outcome);
        if (before.state === outcome.state) return;
        const { state, error } = outcome;
        const fields = { state, running: version ?? undefined, error: error ?? undefined };
        tx.afterCommit(() => this.site.host.log[error ? "warn" : "info"]("checked the config from the hub", fields));
        // Without the error, which may name a host or a folder: the audit log is clear.
        const event = { action: `remote.config.${state}`, subject: "config", after: { version } };
        stores.audit.record(tx, { actor: actorOf(offer), ...event });
      }];
    };
    if (db.snapshot(writesFor).length === 0) return;
    // Again, since a command may have come between.
    await db.write((tx) => writesFor(tx).forEach((write) => write(tx)));
  }

  /** A site that no longer allows a config runs none. */
  #good(): ConfigOffer | undefined {
    if (refusalOf(this.site.config(), "config")) return undefined;
    return this.#received.offer(this.site.stores.store.db.reader, "good");
  }

  #review(reader: Reader, offer: ConfigOffer | undefined): PushedReview {
    const { stores, host } = this.site;
    return reviewLayers(offer?.layers ?? [], readStoredSetup(stores, reader), this.site.config(), host.environment);
  }
}

function actorOf({ actor }: ConfigOffer): string {
  return `${HUB}:${actor}`;
}
