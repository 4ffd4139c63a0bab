import { isLoopback, parseAddress } from "../../base/text/address.ts";
import { DIAL_SETTINGS, sinkSettings, sourceSettings } from "../settings/common.ts";
import { type IntegrationType, optional, required } from "../settings/integration_type.ts";
import * as kinds from "../settings/setting_kinds.ts";
import { parseAllowList } from "./allow_list.ts";

const NETWORKS = kinds.matching("addresses or networks, such as 10.0.0.7,192.168.4.0/24", parseAllowList);
const URL_KIND = kinds.url(["mllp", "mllps", "tcp"], "mllp://10.0.0.7:2575");

/** The type `mllp-source`. */
export const MLLP_SOURCE: IntegrationType = {
  summary: "Receive HL7 v2 messages over MLLP",
  settings: {
    listen: optional(kinds.ADDRESS, "Where to listen", "127.0.0.1:2575"),
    url: optional(URL_KIND, "In place of listen: a device that listens, and is to be dialled"),
    allow: optional(NETWORKS, "The senders that may connect; else only this machine, or with ca_file any"),
    max_connections: optional(kinds.wholeNumber(1, 10_000), "Beyond this many, the most silent is closed", "1024"),
    max_bytes: optional(kinds.SIZE, "The largest message", "16MiB"),
    when_full: optional(kinds.oneOf("reject", "wait"), "What a sender gets while the store is full", "reject"),
    repeats: optional(kinds.oneOf("drop", "keep"), "What to do with the same bytes when they come again", "drop"),
    answer: optional(
      kinds.oneOf("stored", "application"),
      "Whose answer a sender gets: this node's once it is stored, or the far application's",
      "stored",
    ),
    commit_blocks: optional(kinds.FLAG, "Send the commit blocks of MLLP release 2", "false"),
    ...sourceSettings("hl7"),
    ...DIAL_SETTINGS,
    timeout: optional(
      kinds.DURATION,
      "How long a connection, a handshake, a large frame or the application's answer may stall",
      "30s",
    ),
    ca_file: optional(kinds.FILE, "The CA of the senders' certificates, which are then required"),
    cert_file: optional(kinds.FILE, "This node's certificate; with listen, it turns TLS on"),
    key: optional(kinds.CREDENTIAL, "The credential that holds the certificate's key"),
  },
  conflict: sourceConflict,
  load: () => import("./source.ts"),
};

/** The type `mllp-sink`. */
export const MLLP_SINK: IntegrationType = {
  summary: "Hand HL7 v2 messages to a system over MLLP",
  settings: {
    url: required(URL_KIND, "The receiver"),
    dead_letter_on: optional(kinds.someOf("AE", "AR", "CE", "CR"), "The ACK codes that are final", "AE,CR"),
    refusal_wait: optional(kinds.DURATION, "How long an application's refusal may take to follow CA", "3s"),
    ...sinkSettings(1),
    ...DIAL_SETTINGS,
  },
  load: () => import("./sink.ts"),
};

function sourceConflict(given: Readonly<Record<string, string>>): string | undefined {
  const { listen, url, allow, proxy, ca_file, cert_file, key, answer, to_group } = given;
  if (answer === "application" && to_group) {
    return "With answer=application, one agent answers each message. Give the setting to in place of to_group.";
  }
  if (url && listen) return "A source either listens or dials. Give one of the settings listen and url.";
  if (url) return allow && "The setting allow is for a source that listens. With url, leave it out.";
  if (proxy) return "The setting proxy is for a source that dials, and so needs the setting url.";
  if ((ca_file || cert_file || key) && !(cert_file && key)) {
    return "Listening with TLS needs both of the settings cert_file and key.";
  }
  if (!listen || allow || ca_file || isLoopback(parseAddress(listen)!.host)) return undefined;
  return "MLLP has no login, so listening beyond loopback needs an allow-list, as in --set allow=10.0.0.7,10.0.4.0/24.";
}
