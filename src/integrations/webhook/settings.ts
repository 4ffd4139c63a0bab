import { DIAL_SETTINGS, sinkSettings } from "../settings/common.ts";
import { type IntegrationType, optional, required } from "../settings/integration_type.ts";
import * as kinds from "../settings/setting_kinds.ts";

/** The type `webhook-sink`. */
export const WEBHOOK_SINK: IntegrationType = {
  summary: "POST each message to a URL",
  settings: {
    url: required(kinds.url(["http", "https"], "https://lis.example.org/results"), "Where to POST"),
    secret: optional(kinds.CREDENTIAL, "The credential that holds the signing secret (whsec_…)"),
    authorization: optional(kinds.CREDENTIAL, "The credential that holds the Authorization header's value"),
    batch: optional(kinds.wholeNumber(1, 1000), "Send up to this many messages a request, as JSON Lines"),
    ...sinkSettings(),
    ...DIAL_SETTINGS,
  },
  load: () => import("./sink.ts"),
};
