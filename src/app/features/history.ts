import { addHistoryRoutes } from "../../http/api/history_routes.ts";
import { closeFilledGaps } from "../../messages/gaps/gap_filling.ts";
import type { History } from "../../messages/history/history.ts";
import { openHistory } from "../history.ts";
import type { Feature } from "./feature.ts";

/** Serves `/v1/history`, and closes the gaps that a peer has filled from its own history. */
export const startHistory: Feature = ({ services, api: { router } }) => {
  let opening: Promise<History> | undefined;
  addHistoryRoutes(router, () => opening ??= openHistory(services), services.runtime.clock);
  return Promise.resolve(closeFilledGaps(services.local));
};
