// Every type of integration and its settings. A connector's code is loaded only when one of its type runs.
import { isLoopback, parseAddress } from "../../base/text/address.ts";
import { DEFAULT_CHANNEL } from "../../base/message/delivery.ts";
import { StowlineError } from "../../base/errors.ts";
import { nearest, quote } from "../../base/text/text.ts";
import type { IntegrationSetup, SourceOrSink } from "../contract.ts";
import * as kinds from "./setting_kinds.ts";

export interface Setting {
  readonly kind: kinds.SettingKind;
  readonly help: string;
  readonly required?: boolean;
  readonly fallback?: string;
}

type SettingTable = Readonly<Record<string, Setting>>;

export interface IntegrationType {
  readonly summary: string;
  readonly settings: SettingTable;
  /** What is wrong with settings that are each valid. */
  conflict?(settings: Readonly<Record<string, string>>): string | false | undefined;
  load(): Promise<{ create(setup: IntegrationSetup): SourceOrSink }>;
}

function optional(kind: kinds.SettingKind, help: string, fallback?: string): Setting {
  return { kind, help, fallback };
}

function required(kind: kinds.SettingKind, help: string): Setting {
  return { kind, help, required: true };
}

function source(messageType: string): SettingTable {
  return {
    channel: optional(kinds.unreserved(kinds.NAME), "The channel to send on", DEFAULT_CHANNEL),
    to: optional(kinds.NAME, "On a hub: the agent that gets the messages"),
    type: optional(kinds.unreserved(kinds.TEXT), "The type of the messages", messageType),
    ttl: optional(kinds.DURATION, "Make a message a dead letter if it is not delivered by then"),
  };
}

const SINK: SettingTable = {
  channel: optional(kinds.NAMES, "The channels to take from; else all that no other sink names, but no stowline.*"),
  retry_max: optional(kinds.DURATION, "The longest pause between two tries", "30s"),
};

const DIALLED: SettingTable = {
  timeout: optional(kinds.DURATION, "How long the far side may stay silent", "30s"),
  ca_file: optional(kinds.PATH, "The CA of the far side's certificate; else the system's"),
  cert_file: optional(kinds.PATH, "A client certificate"),
  key: optional(kinds.CREDENTIAL, "The credential that holds the client certificate's key"),
  proxy: optional(kinds.TEXT, "An HTTP proxy to connect through, or none"),
};

const BROKER: SettingTable = {
  url: required(kinds.url(["mqtt", "mqtts", "tcp"], "mqtt://127.0.0.1:1883"), "The broker"),
  username: optional(kinds.TEXT, "The user to log in as"),
  password: optional(kinds.CREDENTIAL, "The credential that holds the password"),
  client_id: optional(kinds.TEXT, "The session's name at the broker; else stowline-NODE-NAME"),
  version: optional(kinds.oneOf("auto", "5", "3.1.1"), "The version of MQTT", "auto"),
  keepalive: optional(kinds.DURATION, "How often to ping the broker", "30s"),
};

export const INTEGRATION_TYPES: Readonly<Record<string, IntegrationType>> = {
  "webhook-sink": {
    summary: "POST each message to a URL",
    settings: {
      url: required(kinds.url(["http", "https"], "https://lis.example.org/results"), "Where to POST"),
      secret: optional(kinds.CREDENTIAL, "The credential that holds the signing secret (whsec_…)"),
      authorization: optional(kinds.CREDENTIAL, "The credential that holds the Authorization header's value"),
      ...SINK,
      ...DIALLED,
    },
    load: () => import("../webhook/sink.ts"),
  },
  "folder-source": {
    summary: "Send each file that is put in a folder",
    settings: {
      path: required(kinds.PATH, "The folder to watch"),
      archive: optional(kinds.PATH, "Move sent files here; else they are removed"),
      pattern: optional(kinds.TEXT, "Take only these names, such as *.pdf,*.tif"),
      settle: optional(kinds.DURATION, "How long a file must stay unchanged; at least 1s", "2s"),
      content_type: optional(kinds.TEXT, "The files' media type; else it goes by the extension"),
      ...source("file"),
    },
    conflict: ({ path, archive }) => path === archive && "The setting archive must be another folder than path.",
    load: () => import("../folder/source.ts"),
  },
  "folder-sink": {
    summary: "Write each message to a file in a folder",
    settings: {
      path: required(kinds.PATH, "The folder to write to"),
      per_sender: optional(kinds.FLAG, "Give each sender a folder of its own in it", "false"),
      mode: optional(kinds.MODE, "The files' permissions; else the umask decides"),
      ...SINK,
    },
    load: () => import("../folder/sink.ts"),
  },
  "mllp-source": {
    summary: "Receive HL7 v2 messages over MLLP",
    settings: {
      listen: optional(kinds.ADDRESS, "Where to listen", "127.0.0.1:2575"),
      allow: optional(kinds.NETWORKS, "The senders that may connect; else only this machine"),
      max_bytes: optional(kinds.SIZE, "The largest message", "16MiB"),
      when_full: optional(kinds.oneOf("reject", "wait"), "What a sender gets while the store is full", "reject"),
      ...source("hl7"),
    },
    conflict: ({ listen, allow }) =>
      !!listen && !allow && !isLoopback(parseAddress(listen)!.host) &&
      "MLLP has no login, so listening beyond loopback needs an allow-list, as in --set allow=10.0.0.7,10.0.4.0/24.",
    load: () => import("../mllp/source.ts"),
  },
  "mllp-sink": {
    summary: "Hand HL7 v2 messages to a system over MLLP",
    settings: {
      url: required(kinds.url(["mllp", "mllps", "tcp"], "mllp://10.0.0.7:2575"), "The receiver"),
      dead_letter_on: optional(kinds.someOf("AE", "AR", "CE", "CR"), "The ACK codes that are final", "AE,CR"),
      ...SINK,
      ...DIALLED,
    },
    load: () => import("../mllp/sink.ts"),
  },
  "mqtt-source": {
    summary: "Subscribe to topics at an MQTT broker",
    settings: {
      ...BROKER,
      topic: required(kinds.FILTERS, "The topic filters"),
      retained: optional(kinds.oneOf("once", "skip"), "What to do with retained messages", "once"),
      content_type: optional(kinds.TEXT, "The media type of messages that state none"),
      ...source("mqtt"),
      ...DIALLED,
    },
    load: () => import("../mqtt/source.ts"),
  },
  "mqtt-sink": {
    summary: "Publish each message to an MQTT broker",
    settings: {
      ...BROKER,
      topic: optional(kinds.TEMPLATE, "The topic; {topic}, {from}, {channel} and {type} are filled in", "{topic}"),
      retain: optional(kinds.FLAG, "Publish as retained", "false"),
      ...SINK,
      ...DIALLED,
    },
    load: () => import("../mqtt/sink.ts"),
  },
};

export function integrationType(type: string): IntegrationType {
  if (Object.hasOwn(INTEGRATION_TYPES, type)) return INTEGRATION_TYPES[type]!;
  throw new StowlineError(
    "invalid_request",
    `There is no type of integration ${quote(type)}. Did you mean ${nearest(type, Object.keys(INTEGRATION_TYPES))}?`,
  );
}
