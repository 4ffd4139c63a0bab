import { messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { Cancel, Clock } from "../../base/time/clock.ts";
import type { RaisedProblems } from "../../health/raised_problems.ts";
import type { PeerResolver } from "../../peers/peer.ts";
import type { ConfigSender, SiteConfig } from "../../sites/config/config_sender.ts";
import { sitesAhead } from "../../sites/config/problems.ts";
import type { OfferStanding } from "../../sites/config/standing.ts";
import type { SiteReports } from "../../sites/site_reports.ts";

/** In a large fleet the pause between two rounds grows, to this many times what the last one took. */
const PAUSES = { routine: { minMs: 2000, factor: 200 }, afterChange: { minMs: 100, factor: 10 } };
const MAX_PAUSE_MS = 30_000;

/** What a running hub keeps its sites' configs in step with. */
export interface KeepInStepOptions {
  readonly sender: ConfigSender;
  readonly peers: Pick<PeerResolver, "onChange">;
  readonly siteReports: Pick<SiteReports, "arrivals">;
  /** Calls the listener after each change to the stored settings, or to the features that peers have announced. */
  listen(topic: "settings" | "features", listener: () => void): Cancel;
  readonly raised: Pick<RaisedProblems, "raise" | "clear">;
  readonly clock: Clock;
  readonly log: Log;
}

/** Sends the desired state to sites that join or leave a group, are upgraded or restored, or have lost their offer. */
export function keepInStep(options: KeepInStepOptions): AsyncDisposable {
  const { sender, peers, siteReports, listen, raised, clock, log } = options;
  /** Where each site stood, and by the report of which time. */
  const known = new Map<string, { standing: OfferStanding; reportedAt?: number }>();
  /** Set by all that can change a site's standing, except its own report. */
  let isAllDue = true;
  let tookMs = 0;
  let dueMs = Infinity;
  let cancel: Cancel | undefined;
  let rounds = Promise.resolve();
  let isStopped = false;
  let failure: string | undefined;

  /** The sites that may need something. To look at one opens its report, so the others are left alone. */
  function survey(isAll: boolean): SiteConfig[] {
    const arrivals = siteReports.arrivals();
    const mayNeed = [...known].filter(([name, { standing, reportedAt }]) =>
      standing === "unconfirmed" || reportedAt !== arrivals.get(name)?.reportedAt
    );
    const sites = isAll ? sender.survey() : sender.surveyOf(mayNeed.map(([name]) => name));
    if (isAll) known.clear();
    for (const { site: { peer_id }, standing } of sites) {
      known.set(peer_id, { standing, reportedAt: arrivals.get(peer_id)?.reportedAt });
    }
    return sites;
  }

  async function round(): Promise<void> {
    const isAll = isAllDue;
    isAllDue = false;
    const startedMs = clock.monotonicMs();
    const sites = survey(isAll);
    tookMs = clock.monotonicMs() - startedMs;
    const ahead = [...known].filter(([, { standing }]) => standing === "ahead").map(([name]) => name);
    if (ahead.length > 0) raised.raise("sites ahead", sitesAhead(ahead));
    else raised.clear("sites ahead");
    await sender.send(sites);
    if (isAll) await sender.forgetRemoved("node");
    failure = undefined;
  }

  function onFailure(error: unknown): void {
    if (messageOf(error) !== failure) log.warn("could not send the sites their configs", { error: messageOf(error) });
    failure = messageOf(error);
    isAllDue = true;
  }

  function schedule({ minMs, factor }: typeof PAUSES.routine): void {
    const pauseMs = Math.min(MAX_PAUSE_MS, Math.max(minMs, factor * tookMs));
    if (isStopped || clock.monotonicMs() + pauseMs >= dueMs) return;
    dueMs = clock.monotonicMs() + pauseMs;
    cancel?.();
    cancel = clock.after(pauseMs, () => {
      dueMs = Infinity;
      rounds = rounds.then(round)
        .catch(onFailure)
        .finally(() => schedule(PAUSES.routine));
    });
  }

  const stops = [
    peers.onChange(() => {
      isAllDue = true;
      schedule(PAUSES.afterChange);
    }),
    // The applied files and the sent offers are among the settings.
    ...(["settings", "features"] as const).map((topic) => listen(topic, () => isAllDue = true)),
  ];
  schedule(PAUSES.afterChange);
  return {
    [Symbol.asyncDispose](): Promise<void> {
      isStopped = true;
      for (const stop of stops) stop();
      cancel?.();
      return rounds;
    },
  };
}
