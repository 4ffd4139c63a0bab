// The fields of a node's status. Its types and its part of the API's description both come from here.
import * as v from "valibot";
import { about, COUNT, FLAG, listOf, named, TEXT, TIME } from "../base/shapes.ts";
import { TRANSPORTS } from "../peers/links.ts";

const OLDEST_MS = about("The age of the oldest message that waits.", v.nullable(v.number()));

const CONNECTION = { connected: FLAG, last_error: v.nullable(TEXT) };
const LINK = v.object({
  since: about("When `connected` last changed.", v.nullable(TIME)),
  last_contact: v.nullable(TIME),
  address: v.nullable(TEXT),
  transport: about("What carries the tunnel, or last carried it.", v.nullable(v.picklist(TRANSPORTS))),
  version: v.nullable(TEXT),
  backlog: v.nullable(COUNT),
  dead_letters: v.nullable(COUNT),
  clock_skew_ms: v.nullable(v.number()),
  conflict: about("Set while two machines log in as one peer.", v.nullable(TEXT)),
  certificate_expires_at: v.nullable(TIME),
  round_trip_ms: about("Of the last heartbeat.", v.nullable(v.number())),
  bytes_sent_today: about("With HTTP and TLS, without TCP's headers. Days and months are those of UTC.", COUNT),
  bytes_received_today: COUNT,
  bytes_sent_month: COUNT,
  bytes_received_month: COUNT,
  compression_ratio: about("This month's messages as they travelled, over their full size.", v.nullable(v.number())),
  drains_at: about("When this node's backlog for the peer will be gone, if it is shrinking.", v.nullable(TIME)),
});

/** The state of the tunnel to one peer. */
export const LINK_STATUS = v.object({ ...CONNECTION, ...LINK.entries });

/** One agent, as its hub sees it. */
export const AGENT_STATUS = v.object({
  peer_id: TEXT,
  enabled: FLAG,
  waiting: about("What the hub holds for this agent.", COUNT),
  last_bundle: v.optional(about("When it wrote its last bundle, if that is the last that was heard of it.", TEXT)),
  ...LINK_STATUS.entries,
});

/** What waits in one channel. */
export const CHANNEL_STATUS = v.object({
  channel: TEXT,
  outbox: v.object({ waiting: COUNT, dead_letter: COUNT, dropped: COUNT, oldest_ms: OLDEST_MS }),
  inbox: v.object({ waiting: COUNT, dead_letter: COUNT, oldest_ms: OLDEST_MS }),
  consumers: v.optional(about(
    "If the channel has consumers: the copies of each. `inbox` is their sum.",
    listOf(v.object({ consumer: TEXT, waiting: COUNT, dead_letter: COUNT, oldest_ms: OLDEST_MS })),
  )),
});

/** How one integration is doing. */
export const INTEGRATION_STATUS = v.object({
  name: TEXT,
  type: TEXT,
  state: v.picklist(["running", "failing", "disabled", "stopped"]),
  last_error: v.nullable(TEXT),
  messages: about("Taken in or handed on since the node started.", COUNT),
  left_out: about(
    "Input that was dropped or turned away since the node started, by cause.",
    v.record(v.string(), COUNT),
  ),
  declared_in: v.optional(about("The config that declares it. Absent if a command added it.", TEXT)),
  hub: v.optional(about("On PostgreSQL: the hub that runs it now.", TEXT)),
});

const ROOM_USE = v.object({
  by_kind: about(
    "Roughly what each kind of data takes, in bytes.",
    v.object({
      outbox: COUNT,
      inbox: COUNT,
      outcome_reports: COUNT,
      transfers: COUNT,
      received_ids: COUNT,
      idempotency_keys: COUNT,
      history: COUNT,
      acked_records: COUNT,
      audit_log: COUNT,
      other: COUNT,
    }),
  ),
  largest_lanes: listOf(v.object({ box: v.picklist(["outbox", "inbox"]), peer: TEXT, channel: TEXT, bytes: COUNT })),
});

const PROBLEM = v.object({
  kind: about("A word that never changes, such as link_down.", TEXT),
  severity: v.picklist(["fault", "notice"]),
  about: v.partial(
    v.object({ box: v.picklist(["outbox", "inbox"]), peer: TEXT, channel: TEXT, consumer: TEXT, integration: TEXT }),
  ),
  cause: TEXT,
  next_step: TEXT,
  unlisted: v.optional(about("On the entry that stands for the rest of its kind: how many they are.", COUNT)),
});

/** The whole status. */
export const STATUS = named(
  "Status",
  v.object({
    role: v.picklist(["hub", "agent"]),
    id: v.nullable(TEXT),
    version: TEXT,
    running: FLAG,
    tunnel: about(
      "On a hub, `connected` says that at least one agent is.",
      v.object({ ...CONNECTION, ...v.partial(LINK).entries }),
    ),
    outbox: v.object({ pending: COUNT, in_flight: COUNT, retryable: COUNT, dead_letter: COUNT }),
    inbox: v.object({ ready: COUNT, leased: COUNT, dead_letter: COUNT }),
    channels: listOf(CHANNEL_STATUS),
    agents: v.optional(about("On a hub.", listOf(AGENT_STATUS))),
    integrations: listOf(INTEGRATION_STATUS),
    storage: v.object({
      used_bytes: COUNT,
      spool_bytes: COUNT,
      max_bytes: COUNT,
      free_bytes: about("On PostgreSQL: what is left of `cluster.max_bytes`, or null without one.", v.nullable(COUNT)),
      ...v.partial(ROOM_USE).entries,
    }),
    problems: about("The faults first. Of each kind the first 20, and one entry for the rest.", listOf(PROBLEM)),
    warnings: about("The problems that need a person's attention, as plain text.", listOf(TEXT)),
  }),
);
