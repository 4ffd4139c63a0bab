import { GAP_FILLED } from "../../base/message/own_channels.ts";
import { addHistoryRoutes } from "../../http/api/history_routes.ts";
import { narrowGap, parseFilling } from "../../messages/gaps/gap_filling.ts";
import type { History } from "../../messages/history/history.ts";
import { openHistory } from "../history.ts";
import type { Feature } from "./feature.ts";

/** Serves `/v1/history`, and closes the gaps that a peer has filled from its own history. */
export const startHistory: Feature = ({ services, api: { router } }) => {
  const { local: { own, audit, store: { db } }, runtime: { clock } } = services;
  let opening: Promise<History> | undefined;
  addHistoryRoutes(router, () => opening ??= openHistory(services), clock);
  return Promise.resolve(own.handle(GAP_FILLED, async ({ from: peer, payload }) => {
    const filling = parseFilling(payload);
    await db.write((tx) => narrowGap(tx, audit, { box: "inbox", peer }, filling, clock.wallMs()));
  }));
};
