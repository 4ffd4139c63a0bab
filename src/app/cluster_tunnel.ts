import type { Address } from "../base/text/address.ts";
import { type Cancel, every } from "../base/time/clock.ts";
import { hasCode, messageOf } from "../base/errors.ts";
import { certificateFromFiles } from "./certificates.ts";
import type { Services } from "./services.ts";

const RETRY_MS = 2000;

interface Listener {
  readonly address?: Address;
  reload(): void;
  stop(): Promise<void>;
}

/**
 * A hub listens only while it can use NATS. Without it the hub could store nothing and would miss revocations, so its
 * agents are better off with another hub, and lose nothing by waiting if there is none.
 */
export async function startWhileUp(services: Services, start: () => Promise<Listener>): Promise<Listener> {
  const { runtime: { clock, log }, local } = services;
  const { stores } = services.cluster!;
  const hub = local.store.keys.hasher("cluster")("hub").toHex();
  const sharePin = (): Promise<void> =>
    stores.self.setFilePin(hub, certificateFromFiles(services.config, "tunnel")?.fingerprint);
  let [listener, stopped, reported] = [undefined as Listener | undefined, false, ""];
  const adjust = async (): Promise<void> => {
    const wanted = stores.isUp && !stopped;
    if (wanted === !!listener) return;
    if (wanted) listener = await sharePin().then(start);
    else await listener!.stop().finally(() => listener = undefined);
    log.info(wanted ? "taking agents" : "no longer taking agents");
  };
  const report = (error: unknown): void => {
    if (reported !== messageOf(error)) log.error("could not start to take agents", { error: messageOf(error) });
    reported = messageOf(error);
  };

  await stores.firstCheck;
  // A port that is taken, or a broken certificate, should keep the node from starting.
  await adjust().catch((error) => hasCode(error, "unavailable") ? report(error) : Promise.reject(error));
  let turn = Promise.resolve();
  const next = (): Promise<void> => turn = turn.then(adjust).catch(report);
  const cancels: Cancel[] = [stores.onUpOrDown(next), every(clock, RETRY_MS, next)];
  return {
    address: listener?.address ?? services.config.tunnel.listen,
    reload(): void {
      listener?.reload();
      if (listener) {
        sharePin().catch((error) => log.warn("could not share this hub's pin", { error: messageOf(error) }));
      }
    },
    stop(): Promise<void> {
      stopped = true;
      for (const cancel of cancels) cancel();
      return next();
    },
  };
}
