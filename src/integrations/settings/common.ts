// The settings that several types of integration share.
import { DEFAULT_CHANNEL } from "../../base/message/delivery.ts";
import { optional, type SettingTable } from "./integration_type.ts";
import * as kinds from "./setting_kinds.ts";

const HUB = optional(kinds.HUB_NAME, "On PostgreSQL: the hub that runs it; a folder or a port needs one");

/** The settings of every source. `messageType` is the default of `type`. */
export function sourceSettings(messageType: string): SettingTable {
  return {
    channel: optional(kinds.unreserved(kinds.NAME), "The channel to send on", DEFAULT_CHANNEL),
    to: optional(kinds.NAME, "On a hub: the agent that gets the messages"),
    to_group: optional(kinds.NAME, "In place of to: the group whose agents each get the messages"),
    type: optional(kinds.unreserved(kinds.TEXT), "The type of the messages", messageType),
    ttl: optional(kinds.DURATION, "Make a message a dead letter if it is not delivered by then"),
    hub: HUB,
  };
}

/** The settings of every sink. `concurrency` is the default of that setting. */
export function sinkSettings(concurrency = 16): SettingTable {
  return {
    channel: optional(kinds.NAMES, "The channels to take from; else all that no other sink names, but no stowline.*"),
    consumer: optional(kinds.NAME, "Whose copies to take, in channels that have consumers"),
    retry_max: optional(kinds.DURATION, "The longest pause between two tries", "30s"),
    concurrency: optional(
      kinds.wholeNumber(1, 256),
      "The most deliveries at once, each from another lane unless the channel is unordered",
      String(concurrency),
    ),
    look_ahead: optional(kinds.wholeNumber(0, 999), "How many later messages to try when one keeps failing", "16"),
    hub: HUB,
  };
}

/** The settings that `Endpoint` reads, beside `url`. */
export const DIAL_SETTINGS: SettingTable = {
  timeout: optional(kinds.DURATION, "How long the far side may stay silent", "30s"),
  ca_file: optional(kinds.FILE, "The CA of the far side's certificate; else the system's"),
  cert_file: optional(kinds.FILE, "A client certificate"),
  key: optional(kinds.CREDENTIAL, "The credential that holds the client certificate's key"),
  proxy: optional(kinds.PROXY, "An HTTP proxy to connect through, or none"),
};
