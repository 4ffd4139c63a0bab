import * as v from "valibot";
import { KIB, MIB } from "../base/bytes/bytes.ts";
import { LOG_LEVELS } from "../base/log.ts";
import { CLUSTER } from "./cluster.ts";
import { address, count, duration, flag, oneOf, size, text, texts, urls } from "./values.ts";

const SECTION = "must be a section, with its name in [brackets]";
const file = v.optional(text);

/** Every key of `stowline.toml`. After parsing, durations are milliseconds and sizes are bytes. */
export const SECTIONS = {
  api: v.object({
    listen: v.optional(address, "127.0.0.1:7400"),
    cert_file: file,
    key_file: file,
    plaintext: v.optional(flag, false),
    hosts: v.optional(texts, []),
  }, SECTION),
  tunnel: v.object({
    listen: v.optional(address),
    url: v.optional(urls),
    heartbeat: v.optional(duration(10), "10s"),
    ack_timeout: v.optional(duration(10), "30s"),
    redial_max: v.optional(duration(10), "10s"),
    plaintext: v.optional(flag, false),
    ca_file: file,
    cert_file: file,
    key_file: file,
    token_file: file,
    proxy: v.optional(text),
    no_proxy: v.optional(text),
  }, SECTION),
  storage: v.object({
    dir: v.optional(text),
    name: v.optional(v.pipe(text, v.regex(/^\w[\w.-]*$/, "must be a plain file name")), "stowline"),
    key_file: v.optional(text, "master.key"),
    max_bytes: v.optional(size(MIB, true), 0),
    durability: v.optional(oneOf(["full", "relaxed"]), "full"),
    upgrade: v.optional(flag, true),
  }, SECTION),
  outbox: v.object({
    max_attempts: v.optional(count(1), 25),
    window: v.optional(count(1), 4096),
    retry_first: v.optional(duration(1), "500ms"),
    retry_max: v.optional(duration(1), "5m"),
  }, SECTION),
  inbox: v.object({
    max_attempts: v.optional(count(1), 25),
  }, SECTION),
  backup: v.object({
    every: v.optional(duration(1000)),
    dir: v.optional(text, "backups"),
    keep: v.optional(count(1), 7),
  }, SECTION),
  limits: v.object({
    max_message_bytes: v.optional(size(1), "2GiB"),
    max_metadata_bytes: v.optional(size(KIB), "32KiB"),
    max_batch_bytes: v.optional(size(KIB), "32MiB"),
    max_batch_messages: v.optional(count(1), 50_000),
    max_line_bytes: v.optional(size(KIB), "16MiB"),
    // Below this, a frame that a plain peer is entitled to send would not fit.
    max_frame_bytes: v.optional(size(4 * MIB), "16MiB"),
    max_connections: v.optional(count(1), 10_000),
    max_requests: v.optional(count(1), 4096),
    body_timeout: v.optional(duration(10), "30s"),
    failed_logins_per_minute: v.optional(count(1), 60),
  }, SECTION),
  log: v.object({
    level: v.optional(oneOf(LOG_LEVELS), "info"),
    format: v.optional(oneOf(["auto", "json", "text"]), "auto"),
  }, SECTION),
  cluster: CLUSTER,
};

export const PEER = v.object({
  peer_id: text,
  display_name: v.optional(text),
  auth_token_hash: v.optional(text),
  fingerprints: v.optional(texts),
  scopes: v.optional(texts),
  resources: v.optional(texts),
  enabled: v.optional(flag),
}, "must be a [[peers]] section");

export const FILE = v.object({
  ...SECTIONS,
  peers: v.optional(v.array(PEER, "must be written [[peers]], once for each peer"), []),
});

export type ConfigFile = v.InferOutput<typeof FILE>;

/** A checked config. Every path in it is absolute. */
export interface Config extends ConfigFile {
  readonly path: string;
  /** A node that listens for tunnels is a hub. */
  readonly role: "hub" | "agent";
  readonly storage: ConfigFile["storage"] & { dir: string };
}
