import type { RemoteAct } from "../fleet/answer_hub.ts";
import { LOGS_ACT } from "../fleet/logs_act.ts";
import { mailboxActs } from "../fleet/mailbox_acts.ts";
import type { Services } from "./services.ts";

/** All that a hub can ask of a site and wait for, by name. An agent loads this at the first request. */
export const REMOTE_ACTS: Readonly<Record<string, RemoteAct<Services>>> = {
  logs: LOGS_ACT,
  ...mailboxActs("inbox"),
  ...mailboxActs("outbox"),
};
