import { hasCode, messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { Address } from "../../base/text/address.ts";
import { type Cancel, type Clock, every } from "../../base/time/clock.ts";
import type { TunnelEnd } from "../tunnel_end.ts";

const RETRY_MS = 2000;

/** A hub in a cluster, and the shared store that it depends on. */
export interface WhileUpOptions {
  readonly store: {
    readonly isUp: boolean;
    readonly firstCheck?: Promise<unknown>;
    onUpOrDown(listener: () => void): Cancel;
  };
  /** Where the hub will listen, for as long as it does not. */
  readonly address: Address | undefined;
  readonly clock: Clock;
  readonly log: Log;
  start(): Promise<TunnelEnd>;
  /** Tells the other hubs which certificate this one serves, so that their agents accept it. */
  sharePin?(): Promise<void>;
}

/**
 * Runs a hub only while it can use the cluster's store. Without it the hub could store nothing and would miss
 * revocations, so its agents are better off with another hub, and lose nothing by waiting if there is none.
 */
export async function listenWhileUp(
  { store, address, clock, log, start, sharePin }: WhileUpOptions,
): Promise<TunnelEnd> {
  let hub: TunnelEnd | undefined;
  let stopped = false;
  let reported = "";
  const adjust = async (): Promise<void> => {
    const wanted = store.isUp && !stopped;
    if (wanted && !hub) {
      await sharePin?.();
      hub = await start();
      log.info("taking agents");
    } else if (!wanted && hub) {
      const leaving = hub;
      hub = undefined;
      await leaving.stop();
      log.info("no longer taking agents");
    }
  };
  const report = (error: unknown): void => {
    if (reported !== messageOf(error)) log.error("could not start to take agents", { error: messageOf(error) });
    reported = messageOf(error);
  };

  await store.firstCheck;
  // A port that is taken should keep the node from starting.
  await adjust().catch((error) => hasCode(error, "unavailable") ? report(error) : Promise.reject(error));
  let adjusting = Promise.resolve();
  const adjustInTurn = (): Promise<void> => {
    adjusting = adjusting.then(adjust).catch(report);
    return adjusting;
  };
  const cancels = [store.onUpOrDown(adjustInTurn), every(clock, RETRY_MS, adjustInTurn)];
  return {
    address: hub?.address ?? address,
    refresh(): void {
      if (!hub) return;
      hub.refresh();
      sharePin?.().catch((error) => log.warn("could not share this hub's pin", { error: messageOf(error) }));
    },
    stop(): Promise<void> {
      stopped = true;
      for (const cancel of cancels) cancel();
      return adjustInTurn();
    },
  };
}
