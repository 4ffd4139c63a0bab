import type { AuditRecorder } from "../../audit/audit_log.ts";
import { NO_BYTES, randomBytes } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import type { Heading } from "../../base/message/content.ts";
import { RELEASES } from "../../base/message/own_channels.ts";
import type { KeptFiles } from "../../messages/outbox/kept_files.ts";
import type { OwnChannels } from "../../messages/own/own_channels.ts";
import type { Links } from "../../peers/links.ts";
import type { PeerResolver } from "../../peers/peer.ts";
import type { Store } from "../../store/open.ts";
import type { Reader, Transaction } from "../../store/sql.ts";
import { offerMetadata, type UpgradeAnswer } from "./messages.ts";
import { bytesOf, type ReleaseLabel } from "./release_file.ts";
import { hasFailed, isUnderWay, nextWave, type Rollout, type RolloutSite, type RolloutState } from "./rollout.ts";
import { allRollouts, insertRollout, markEnded, saveSite, siteOfRollout, sitesOfRollout } from "./rollout_tables.ts";

const FILE_LOST = "The hub has lost its copy of the release. Run `stowline check` on the hub.";
const UNDELIVERED = "The release could not be delivered. " +
  `\`stowline outbox list --channel ${RELEASES} --status dead_letter\` on the hub says why.`;

/** What a hub's rollouts work with. */
export interface RolloutParts {
  readonly store: Store;
  readonly audit: AuditRecorder;
  readonly own: OwnChannels;
  readonly files: KeptFiles;
  readonly links: Pick<Links, "all">;
  readonly peers: Pick<PeerResolver, "find">;
}

/** A release, and the sites that it is for. */
export interface NewRollout extends Pick<Rollout, "target" | "actor"> {
  readonly file: string;
  readonly label: ReleaseLabel;
  /** Each site's name, with the reason if it is left out. */
  readonly sites: ReadonlyMap<string, string | undefined>;
}

/** A rollout with its sites. */
export interface RolloutProgress extends Rollout {
  readonly sites: readonly RolloutSite[];
}

/** A hub's rollouts. Each step commits with the messages that it sends, so any process may take the next one. */
export class Rollouts {
  constructor(private readonly parts: RolloutParts) {}

  /** The newest first. */
  list(): RolloutProgress[] {
    return this.parts.store.db.snapshot((reader) =>
      allRollouts(reader).map((rollout) => ({ ...rollout, sites: sitesOfRollout(reader, rollout) }))
    );
  }

  /** The rollout with this number, or the latest. */
  get(number?: number): RolloutProgress {
    const found = this.list().find((rollout) => number === undefined || rollout.number === number);
    if (found) return found;
    const what = number === undefined ? "has been no rollout" : `is no rollout ${number}`;
    throw new StowlineError("not_found", `There ${what}. See \`stowline fleet rollout list\`.`);
  }

  /** Stores the release, and starts with the first site. Returns the rollout's number. */
  async start({ file, sites, ...request }: NewRollout): Promise<number> {
    const { store: { db, spool } } = this.parts;
    const draft = await spool.create((await Deno.stat(file)).size, (_, bytes) => this.#requireRoom(bytes));
    try {
      for await (const chunk of bytesOf(file)) await draft.write(chunk);
      const digest = await draft.finish();
      return await db.write((tx) => {
        const earlier = allRollouts(tx);
        for (const other of earlier) this.#makeWay(tx, other, sites, request.actor);
        const rollout: Rollout = {
          ...request,
          number: (earlier[0]?.number ?? 0) + 1,
          token: randomBytes(8).toHex(),
          state: "running",
          size: digest.size,
          spool: draft.name,
          createdAt: db.clock.wallMs(),
        };
        draft.attach(tx, digest);
        insertRollout(tx, rollout);
        for (const [name, reason = null] of sites) {
          this.#save(tx, rollout, { name, state: reason ? "skipped" : "waiting", wave: null, reason });
        }
        this.#audit(tx, rollout, "fleet.upgrade", rollout.target, { sites: sites.size, sha256: request.label.sha256 });
        this.#advance(tx, rollout, true);
        return rollout.number;
      });
    } finally {
      await draft.close();
    }
  }

  /** Sends the release to no more sites. Those that have it go on. */
  async cancel(number: number, actor: string): Promise<void> {
    await this.parts.store.db.write((tx) => {
      const rollout = allRollouts(tx).find((it) => it.number === number);
      if (rollout?.state === "running" || rollout?.state === "stopped") {
        return this.#end(tx, rollout, "cancelled", actor);
      }
      throw new StowlineError("conflict", `Rollout ${number} has ended already.`);
    });
  }

  /** Takes a site's word on its own upgrade, and nothing else from it. */
  takeAnswer(name: string, { rollout: token, state, error }: UpgradeAnswer): Promise<void> {
    return this.parts.store.db.write((tx) => {
      const rollout = allRollouts(tx).find((it) => it.token === token);
      if (!rollout) return;
      const site = siteOfRollout(tx, rollout, name);
      // A release that was withdrawn may have been in a bundle already.
      if (!site?.wave || !(isUnderWay(site) || site.state === "withdrawn")) return;
      if (state === "ready") {
        if (site.state === "offered" && !this.#stopsForLostFile(tx, rollout, site)) this.#send(tx, rollout, site);
      } else if (state === "checking") this.#save(tx, rollout, { ...site, state, reason: error });
      else this.#conclude(tx, rollout, { ...site, state, reason: error });
    });
  }

  /**
   * Starts the waves that are due, and writes nothing if none is. Without `includesAway`, a site that is not connected
   * does not get its turn yet. Returns whether any rollout was running.
   */
  async advance(includesAway: boolean): Promise<boolean> {
    const { db } = this.parts.store;
    const running = allRollouts(db.reader).filter(({ state }) => state === "running");
    for (const rollout of running) {
      const sites = sitesOfRollout(db.reader, rollout);
      const open = sites.filter(isOpen);
      const isDue = open.length === 0 ||
        open.some((site) => this.#isGone(site.name) || this.#isUndelivered(db.reader, site)) ||
        this.#waveOf(sites, includesAway).length > 0;
      if (!isDue) continue;
      await db.write((tx) => {
        const now = allRollouts(tx).find(({ number }) => number === rollout.number);
        if (now?.state === "running") this.#advance(tx, now, includesAway);
      });
    }
    return running.length > 0;
  }

  #advance(tx: Transaction, rollout: Rollout, includesAway: boolean): void {
    for (const site of sitesOfRollout(tx, rollout).filter((site) => isOpen(site) && this.#isGone(site.name))) {
      this.parts.files.withdraw(tx, site.name, RELEASES);
      this.#save(tx, rollout, { ...site, state: "skipped", reason: "It has been removed or disabled." });
    }
    const sites = sitesOfRollout(tx, rollout);
    if (!sites.some(isOpen)) return this.#end(tx, rollout, "done", "node");
    const undelivered = sites.find((site) => this.#isUndelivered(tx, site));
    if (undelivered) return this.#conclude(tx, rollout, { ...undelivered, state: "failed", reason: UNDELIVERED });
    const wave = sites.reduce((last, site) => Math.max(last, site.wave ?? 0), 0) + 1;
    for (const site of this.#waveOf(sites, includesAway)) {
      if (this.#stopsForLostFile(tx, rollout, { ...site, wave })) return;
      // A dead letter of an earlier rollout would be taken for this one's.
      this.parts.files.withdraw(tx, site.name, RELEASES);
      // Asking first spares a thin link a release that the site refuses. By bundle, that would cost a second journey.
      if (this.#isConnected(site.name)) this.#offer(tx, rollout, { ...site, wave });
      else this.#send(tx, rollout, { ...site, wave });
    }
  }

  /** Records a site's result. A failure stops the rollout. */
  #conclude(tx: Transaction, rollout: Rollout, site: RolloutSite): void {
    this.#save(tx, rollout, site);
    this.#audit(tx, rollout, "fleet.upgrade_result", site.name, { state: site.state });
    if (hasFailed(site) && rollout.state === "running") this.#end(tx, rollout, "stopped", "node");
  }

  /** If the release is gone, the site whose turn it is fails. */
  #stopsForLostFile(tx: Transaction, rollout: Rollout, site: RolloutSite): boolean {
    const isLost = !this.parts.files.has(tx, rollout.spool!);
    if (isLost) this.#conclude(tx, rollout, { ...site, state: "failed", reason: FILE_LOST });
    return isLost;
  }

  #isUndelivered(reader: Reader, { name, state }: RolloutSite): boolean {
    return (state === "offered" || state === "sending") && this.parts.files.hasDeadLetter(reader, name, RELEASES);
  }

  #waveOf(sites: readonly RolloutSite[], includesAway: boolean): RolloutSite[] {
    const links = this.parts.links.all();
    const isConnected = (name: string): boolean => links.get(name)?.connected ?? false;
    return nextWave(sites, isConnected).filter(({ name }) => includesAway || isConnected(name));
  }

  #offer(tx: Transaction, rollout: Rollout, site: RolloutSite): void {
    this.parts.own.sendWithin(tx, { peer: site.name, channel: RELEASES, ...headingOf(rollout), payload: NO_BYTES });
    this.#save(tx, rollout, { ...site, state: "offered" });
  }

  #send(tx: Transaction, rollout: Rollout, site: RolloutSite): void {
    this.parts.files.send(tx, { peer: site.name, channel: RELEASES, heading: headingOf(rollout) }, rollout.spool!);
    this.#save(tx, rollout, { ...site, state: "sending" });
  }

  #end(tx: Transaction, rollout: Rollout, state: RolloutState, actor: string): void {
    for (const site of sitesOfRollout(tx, rollout).filter((site) => isOpen(site) && site.state !== "checking")) {
      this.parts.files.withdraw(tx, site.name, RELEASES);
      this.#save(tx, rollout, { ...site, state: "withdrawn" });
    }
    markEnded(tx, rollout, state);
    if (rollout.spool) this.parts.files.release(tx, rollout.spool);
    this.#audit(tx, { ...rollout, actor }, `fleet.rollout_${state}`, rollout.target, {});
  }

  /** A site is in one running rollout at a time. A stopped one gives way to a new try for any of its sites. */
  #makeWay(tx: Transaction, other: Rollout, sites: NewRollout["sites"], actor: string): void {
    const shared = sitesOfRollout(tx, other).filter(({ name }) => sites.has(name));
    if (other.state === "stopped" && shared.length > 0) return this.#end(tx, other, "cancelled", actor);
    const busy = other.state === "running" && shared.find((site) => isOpen(site) && !sites.get(site.name));
    if (!busy) return;
    throw new StowlineError(
      "conflict",
      `${busy.name} is still in rollout ${other.number}, of ${other.label.version}. Wait for that, or end it with ` +
        `\`stowline fleet rollout cancel ${other.number}\`.`,
    );
  }

  #requireRoom(bytes: number): void {
    const { space } = this.parts.store.db;
    if (!space.fits(bytes, "local")) throw space.fullError();
  }

  #isConnected(name: string): boolean {
    return this.parts.links.all().get(name)?.connected ?? false;
  }

  #isGone(name: string): boolean {
    return !this.parts.peers.find(name)?.enabled;
  }

  #save(tx: Transaction, rollout: Rollout, site: Omit<RolloutSite, "changedAt">): void {
    saveSite(tx, rollout, { ...site, changedAt: this.parts.store.db.clock.wallMs() });
  }

  #audit(tx: Transaction, { actor, number, label }: Rollout, action: string, subject: string, more: object): void {
    this.parts.audit.record(tx, {
      actor,
      action,
      subject,
      after: { rollout: number, version: label.version, ...more },
    });
  }
}

function isOpen(site: RolloutSite): boolean {
  return site.state === "waiting" || isUnderWay(site);
}

function headingOf({ token, actor, label, size }: Rollout): Heading {
  const metadata = offerMetadata({ rollout: token, actor, label, size });
  return { type: RELEASES, correlationId: "", contentType: "", metadata };
}
