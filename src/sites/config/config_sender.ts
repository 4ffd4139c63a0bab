import * as v from "valibot";
import { utf8 } from "../../base/bytes/bytes.ts";
import { CONFIGS } from "../../base/message/own_channels.ts";
import { Settings } from "../../kv/settings.ts";
import type { Outbox } from "../../messages/outbox/outbox.ts";
import type { OwnChannels } from "../../messages/own/own_channels.ts";
import type { PeerFeatureList } from "../../messages/own/peer_features.ts";
import { hasScope, type Peer, type PeerResolver } from "../../peers/peer.ts";
import type { SqlitePeers } from "../../peers/sqlite_peers.ts";
import type { Store } from "../../store/open.ts";
import type { Reader, Transaction } from "../../store/sql.ts";
import type { LastReport, SiteReports } from "../site_reports.ts";
import { type DesiredConfig, desiredFor } from "./desired.ts";
import type { ConfigLayer, ConfigOffer, ConfigOutcome } from "./offer.ts";
import { type OfferStanding, SENT_OFFER, type SentOffer, standingOf } from "./standing.ts";
import { type ConfigTarget, type ConfigVersions, targetKey } from "./versions.ts";

const SITES_PER_COMMIT = 100;
/** With the rest of an offer, this much text still fits a row of the outbox. */
const MAX_TEXT_BYTES = 1_000_000;
/** An offer that has left and is not reported is sent again after this long, doubling each time. */
const REPEAT = { firstMs: 10_000, maxMs: 3_600_000 };

/** What a hub's store has of its sites. */
export interface SenderStores {
  readonly store: Store;
  readonly outbox: Pick<Outbox, "find" | "purge">;
  readonly own: Pick<OwnChannels, "sendWithin">;
  readonly features: Pick<PeerFeatureList, "understands">;
  readonly siteReports: Pick<SiteReports, "all" | "get">;
  readonly peers: Pick<SqlitePeers, "has">;
}

/** All that a hub knows of one site's config. */
export interface SiteConfig {
  readonly site: Peer;
  readonly desired: DesiredConfig;
  readonly sent?: SentOffer;
  readonly reported?: ConfigOutcome;
  readonly standing: OfferStanding;
  /** False for a release that takes no config. */
  readonly understands: boolean;
  readonly isTooLarge: boolean;
}

/** Sends each site what it lacks. Several processes may do so at once, since a send and its record share a commit. */
export class ConfigSender {
  readonly #sent: Settings<SentOffer>;

  constructor(
    private readonly stores: SenderStores,
    private readonly versions: ConfigVersions,
    private readonly peers: Pick<PeerResolver, "list" | "find">,
  ) {
    this.#sent = new Settings(stores.store.keys.cipher, [
      { name: "fleet-offers-v1", parse: (json) => v.parse(SENT_OFFER, json) },
    ]);
  }

  /** Every site, as things are now. It writes nothing. */
  survey(): SiteConfig[] {
    const { store: { db }, siteReports } = this.stores;
    const histories = this.versions.all(db.reader);
    const offers = this.#sent.all(db.reader);
    const reports = siteReports.all();
    return this.peers.list().filter(isSite).map((site) => {
      const desired = desiredFor(site, (target) => histories.get(targetKey(target)));
      return this.#describe(site, desired, offers.get(site.peer_id), reports.get(site.peer_id));
    });
  }

  /** The same for a few sites, without reading anything of the others. */
  surveyOf(names: readonly string[]): SiteConfig[] {
    const { store: { db: { reader } }, siteReports } = this.stores;
    return names.flatMap((name) => this.peers.find(name) ?? []).filter(isSite).map((site) => {
      const desired = desiredFor(site, (target) => this.versions.history(reader, target));
      return this.#describe(site, desired, this.#sent.get(reader, site.peer_id), siteReports.get(site.peer_id));
    });
  }

  /**
   * Queues an offer for each of these sites that lacks one. With `insisting`, someone has just asked for this config, so
   * a site that is ahead or has refused it gets it too.
   */
  async send(sites: readonly SiteConfig[], insisting?: { readonly actor: string }): Promise<void> {
    const due: SiteConfig[] = [];
    for (const each of sites) {
      const canTake = each.understands && each.site.enabled && !each.isTooLarge;
      if (canTake && await this.#isDue(each, insisting !== undefined)) due.push(each);
    }
    while (due.length > 0) {
      const batch = due.splice(0, SITES_PER_COMMIT);
      const outdated = await this.stores.store.db.write((tx) =>
        batch.flatMap((each) => this.#sendOne(tx, each, insisting?.actor) ?? [])
      );
      await this.#withdraw(outdated);
    }
  }

  /** Clears the removed sites' own files and forgets what they were sent, so that a namesake inherits nothing. */
  async forgetRemoved(actor: string): Promise<void> {
    const { store: { db }, peers: stored } = this.stores;
    // The cache may not know a site yet that another process has just added.
    const isGone = (reader: Reader, name: string): boolean => !this.peers.find(name) && !stored.has(reader, name);
    const leftIn = (reader: Reader): { offers: string[]; files: ConfigTarget[] } => ({
      offers: [...this.#sent.all(reader).keys()].filter((name) => isGone(reader, name)),
      files: [...this.versions.all(reader).values()]
        .filter(({ kind, name, versions }) => kind === "site" && versions[0]!.digest && isGone(reader, name)),
    });
    const { offers, files } = leftIn(db.reader);
    if (offers.length + files.length === 0) return;
    await db.write((tx) => {
      const { offers, files } = leftIn(tx);
      for (const name of offers) this.#sent.delete(tx, name);
      for (const { kind, name } of files) this.versions.save(tx, { kind, name }, "", "clear", actor);
    });
  }

  /** The desired layers with their texts. */
  layersOf(reader: Reader, { layers }: DesiredConfig): ConfigLayer[] {
    return layers.map(({ kind, name, version }) => {
      return { kind, name, version, text: this.versions.text(reader, { kind, name }, version) };
    });
  }

  #describe(site: Peer, desired: DesiredConfig, sent: SentOffer | undefined, last: LastReport | undefined): SiteConfig {
    const reported = last?.report?.fleet_config;
    const standing = standingOf(desired.digest, sent, reported);
    const understands = standing === "settled" || this.stores.features.understands(site.peer_id, CONFIGS) !== "no";
    const isTooLarge = desired.layers.reduce((sum, { bytes }) => sum + bytes, 0) > MAX_TEXT_BYTES;
    return { site, desired, sent, reported, standing, understands, isTooLarge };
  }

  async #isDue({ standing, sent, reported }: SiteConfig, isInsisting: boolean): Promise<boolean> {
    if (standing === "unsent") return true;
    if (standing === "ahead") return isInsisting;
    if (standing === "settled") return isInsisting && !!reported?.error;
    const pauseMs = Math.min(REPEAT.maxMs, REPEAT.firstMs * 2 ** sent!.repeats);
    const isLate = isInsisting || this.stores.store.db.steady.now() - sent!.sentTick >= pauseMs;
    return isLate && !await this.#isWaiting(sent!.messageId);
  }

  /** Returns the id of the offer that it replaces. */
  #sendOne(tx: Transaction, { site, sent, reported, standing }: SiteConfig, asker?: string): string | undefined {
    const { store: { db }, own } = this.stores;
    const peer = site.peer_id;
    // Another process has come between, and knew at least as much.
    if (this.#sent.get(tx, peer)?.messageId !== sent?.messageId) return undefined;
    const desired = desiredFor(site, (target) => this.versions.history(tx, target));
    const { digest } = desired;
    const repeated = standing === "unconfirmed" && digest === sent!.digest ? sent : undefined;
    const serial = repeated?.serial ?? Math.max(sent?.serial ?? 0, reported?.serial ?? 0) + 1;
    const actor = asker ?? repeated?.actor ?? desired.actor ?? "node";
    const offer: ConfigOffer = { serial, digest, actor, layers: this.layersOf(tx, desired) };
    const payload = utf8(JSON.stringify(offer));
    db.space.admit(payload.length, "own");
    const { id: messageId } = own.sendWithin(tx, { peer, channel: CONFIGS, payload });
    const repeats = repeated ? repeated.repeats + 1 : 0;
    this.#sent.put(tx, peer, { serial, digest, actor, messageId, sentTick: db.steady.now(), repeats });
    return sent?.messageId;
  }

  /** So that a site that stays away has one offer waiting, however many were made. */
  async #withdraw(outdated: readonly string[]): Promise<void> {
    const ids: string[] = [];
    for (const id of outdated) if ((await this.stores.outbox.find(id))?.status === "pending") ids.push(id);
    if (ids.length > 0) await this.stores.outbox.purge({ ids, channel: CONFIGS, status: "pending" }, "node");
  }

  async #isWaiting(messageId: string): Promise<boolean> {
    const status = (await this.stores.outbox.find(messageId))?.status;
    return status !== undefined && status !== "acked" && status !== "dead_letter";
  }
}

function isSite(peer: Peer): boolean {
  return hasScope(peer, "tunnel:connect");
}
