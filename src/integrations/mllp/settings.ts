import { isLoopback, parseAddress } from "../../base/text/address.ts";
import { DIAL_SETTINGS, sinkSettings, sourceSettings } from "../settings/common.ts";
import { type IntegrationType, optional, required } from "../settings/integration_type.ts";
import * as kinds from "../settings/setting_kinds.ts";
import { parseAllowList } from "./allow_list.ts";

const NETWORKS = kinds.matching("addresses or networks, such as 10.0.0.7,192.168.4.0/24", parseAllowList);

/** The type `mllp-source`. */
export const MLLP_SOURCE: IntegrationType = {
  summary: "Receive HL7 v2 messages over MLLP",
  settings: {
    listen: optional(kinds.ADDRESS, "Where to listen", "127.0.0.1:2575"),
    allow: optional(NETWORKS, "The senders that may connect; else only this machine"),
    max_bytes: optional(kinds.SIZE, "The largest message", "16MiB"),
    when_full: optional(kinds.oneOf("reject", "wait"), "What a sender gets while the store is full", "reject"),
    ...sourceSettings("hl7"),
  },
  conflict: ({ listen, allow }) =>
    !!listen && !allow && !isLoopback(parseAddress(listen)!.host) &&
    "MLLP has no login, so listening beyond loopback needs an allow-list, as in --set allow=10.0.0.7,10.0.4.0/24.",
  load: () => import("./source.ts"),
};

/** The type `mllp-sink`. */
export const MLLP_SINK: IntegrationType = {
  summary: "Hand HL7 v2 messages to a system over MLLP",
  settings: {
    url: required(kinds.url(["mllp", "mllps", "tcp"], "mllp://10.0.0.7:2575"), "The receiver"),
    dead_letter_on: optional(kinds.someOf("AE", "AR", "CE", "CR"), "The ACK codes that are final", "AE,CR"),
    ...sinkSettings(),
    ...DIAL_SETTINGS,
  },
  load: () => import("./sink.ts"),
};
