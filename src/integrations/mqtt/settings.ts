import { DIAL_SETTINGS, sinkSettings, sourceSettings } from "../settings/common.ts";
import { type IntegrationType, optional, required, type SettingTable } from "../settings/integration_type.ts";
import * as kinds from "../settings/setting_kinds.ts";
import { splitList } from "../settings/values.ts";
import { isFilter, isShared, isTemplate, overlap } from "./topics.ts";

const FILTERS = kinds.listOf("a topic filter such as sensors/+/temperature or sensors/#", isFilter);
const TEMPLATE = kinds.matching(
  "a topic without + or #, in which {topic}, {from}, {channel} and {type} are filled in",
  isTemplate,
);

const BROKER: SettingTable = {
  url: required(kinds.url(["mqtt", "mqtts", "tcp"], "mqtt://127.0.0.1:1883"), "The broker"),
  username: optional(kinds.TEXT, "The user to log in as"),
  password: optional(kinds.CREDENTIAL, "The credential that holds the password"),
  client_id: optional(kinds.TEXT, "The session's name at the broker; else stowline-NODE-NAME"),
  version: optional(kinds.oneOf("auto", "5", "3.1.1"), "The version of MQTT", "auto"),
  keepalive: optional(kinds.DURATION, "How often to ping the broker", "30s"),
};

/** The type `mqtt-source`. */
export const MQTT_SOURCE: IntegrationType = {
  summary: "Subscribe to topics at an MQTT broker",
  settings: {
    ...BROKER,
    topic: required(FILTERS, "The topic filters"),
    retained: optional(kinds.oneOf("once", "skip"), "What to do with retained messages", "once"),
    content_type: optional(kinds.TEXT, "The media type of messages that state none"),
    ...sourceSettings("mqtt"),
    ...DIAL_SETTINGS,
  },
  conflict({ topic }): string | false {
    const filters = [...new Set(splitList(topic))];
    return filters.filter(isShared).some((shared) =>
      filters.some((other) => other !== shared && overlap(shared, other))
    ) &&
      "A shared filter in the setting topic overlaps another filter, so some messages would come twice. Remove one.";
  },
  load: () => import("./source.ts"),
};

/** The type `mqtt-sink`. */
export const MQTT_SINK: IntegrationType = {
  summary: "Publish each message to an MQTT broker",
  settings: {
    ...BROKER,
    topic: optional(TEMPLATE, "The topic; {topic}, {from}, {channel} and {type} are filled in", "{topic}"),
    retain: optional(
      kinds.oneOf("true", "false", "keep"),
      "Publish as retained; keep follows the metadata retain",
      "false",
    ),
    ...sinkSettings(),
    ...DIAL_SETTINGS,
  },
  load: () => import("./sink.ts"),
};
