import { latestRetryTick, rowFlawQueries, STRANDED_LANE_QUERIES } from "../../messages/table/row_flaws.ts";
import { watchForDamage } from "../../store/damage_watch.ts";
import type { Feature } from "./feature.ts";

/** Looks for damage in the store that raises no error. */
export const startDamageWatch: Feature = ({ services: { config, local: { store }, runtime: { log } } }) => {
  if (store.db.membership) return Promise.resolve(undefined);
  const scan = (): string[] => rowFlawQueries(latestRetryTick(store.db.steady, config.outbox.retry_max));
  const stop = new AbortController();
  const watching = watchForDamage(store, { glance: STRANDED_LANE_QUERIES, scan }, log, stop.signal);
  return Promise.resolve({
    [Symbol.asyncDispose](): Promise<void> {
      stop.abort();
      return watching;
    },
  });
};
