import type { RemoteAct } from "../fleet/answer_hub.ts";
import { PREVIEW_ACT } from "../fleet/config/preview.ts";
import { LOGS_ACT } from "../fleet/logs_act.ts";
import { mailboxActs } from "../fleet/mailbox_acts.ts";
import { GAP_ACTS } from "./gap_acts.ts";
import { CONFIG_PREVIEW_ACT } from "./preview_act.ts";
import type { Services } from "./services.ts";

/** All that a hub can ask of a site and wait for, by name. An agent loads this at the first request. */
export const REMOTE_ACTS: Readonly<Record<string, RemoteAct<Services>>> = {
  logs: LOGS_ACT,
  [PREVIEW_ACT]: CONFIG_PREVIEW_ACT,
  ...mailboxActs("inbox"),
  ...mailboxActs("outbox"),
  ...GAP_ACTS,
};
