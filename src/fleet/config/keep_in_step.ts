import { messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { Cancel, Clock } from "../../base/time/clock.ts";
import type { RaisedProblems } from "../../health/raised_problems.ts";
import type { PeerResolver } from "../../peers/peer.ts";
import type { ConfigSender } from "../../sites/config/config_sender.ts";
import { sitesAhead } from "../../sites/config/problems.ts";

/** A round reads every site's report. So in a large fleet the pause grows, to this many times what that took. */
const PAUSES = { routine: { minMs: 2000, factor: 200 }, afterChange: { minMs: 100, factor: 10 } };
const MAX_PAUSE_MS = 30_000;

/** What a running hub keeps its sites' configs in step with. */
export interface KeepInStepOptions {
  readonly sender: ConfigSender;
  readonly peers: Pick<PeerResolver, "onChange">;
  readonly raised: Pick<RaisedProblems, "raise" | "clear">;
  readonly clock: Clock;
  readonly log: Log;
}

/** Sends the desired state to sites that join or leave a group, are upgraded or restored, or have lost their offer. */
export function keepInStep({ sender, peers, raised, clock, log }: KeepInStepOptions): AsyncDisposable {
  let tookMs = 0;
  let dueMs = Infinity;
  let cancel: Cancel | undefined;
  let rounds = Promise.resolve();
  let isStopped = false;
  let failure: string | undefined;

  async function round(): Promise<void> {
    const startedMs = clock.monotonicMs();
    const sites = sender.survey();
    tookMs = clock.monotonicMs() - startedMs;
    const ahead = sites.filter(({ standing }) => standing === "ahead").map(({ site }) => site.peer_id);
    if (ahead.length > 0) raised.raise("sites ahead", sitesAhead(ahead));
    else raised.clear("sites ahead");
    await sender.send(sites);
    await sender.forgetRemoved();
    failure = undefined;
  }

  function warnOnce(error: unknown): void {
    if (messageOf(error) !== failure) log.warn("could not send the sites their configs", { error: messageOf(error) });
    failure = messageOf(error);
  }

  function schedule({ minMs, factor }: typeof PAUSES.routine): void {
    const pauseMs = Math.min(MAX_PAUSE_MS, Math.max(minMs, factor * tookMs));
    if (isStopped || clock.monotonicMs() + pauseMs >= dueMs) return;
    dueMs = clock.monotonicMs() + pauseMs;
    cancel?.();
    cancel = clock.after(pauseMs, () => {
      dueMs = Infinity;
      rounds = rounds.then(round)
        .catch(warnOnce)
        .finally(() => schedule(PAUSES.routine));
    });
  }

  const stopListening = peers.onChange(() => schedule(PAUSES.afterChange));
  schedule(PAUSES.afterChange);
  return {
    [Symbol.asyncDispose](): Promise<void> {
      isStopped = true;
      stopListening();
      cancel?.();
      return rounds;
    },
  };
}
