import { addHistoryRoutes } from "../../http/api/history_routes.ts";
import type { History } from "../../messages/history/history.ts";
import { openHistory } from "../history.ts";
import type { Feature } from "./feature.ts";

/** Serves `/v1/history`. */
export const startHistory: Feature = ({ services, api: { router } }) => {
  const { runtime: { clock } } = services;
  let opening: Promise<History> | undefined;
  addHistoryRoutes(router, () => opening ??= openHistory(services), clock);
  return Promise.resolve(undefined);
};
