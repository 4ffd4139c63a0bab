import * as v from "valibot";
import { isName } from "../base/text/names.ts";
import { KIB, MIB } from "../base/bytes/bytes.ts";
import { LOG_LEVELS } from "../base/log.ts";
import { isNetwork } from "../net/proxy/networks.ts";
import { CLUSTER } from "./cluster.ts";
import { described } from "./described.ts";
import type { ConfigSource, TomlTable } from "./mistakes.ts";
import { REMOTE } from "./remote.ts";
import { address, count, duration, filePath, flag, oneOf, size, text, texts, urls } from "./values.ts";

const SECTION = "must be a section, with its name in [brackets]";
const file = v.optional(filePath);
const rate = size(1000, true);
const RATES = 'must be a table of agents and sizes, such as { ward-3 = "16KB" }';
const NETWORKS = 'must be a list of IP addresses or CIDR blocks, such as ["10.0.0.5", "10.1.0.0/24"]';
const networks = v.array(v.pipe(v.string(NETWORKS), v.trim(), v.check(isNetwork, NETWORKS)), NETWORKS);

/** Every key of `stowline.toml`. After parsing, durations are milliseconds and sizes are bytes. */
export const SECTIONS = {
  api: v.object({
    listen: described(
      "Where the HTTP API and the console listen. Any address but loopback needs TLS or `plaintext`.",
      v.optional(address, "127.0.0.1:7400"),
    ),
    cert_file: described("A PEM certificate chain. With it, the whole port speaks only HTTPS.", file),
    key_file: described("The private key of `cert_file`.", file),
    plaintext: described(
      "Allows plain HTTP beyond loopback. Tokens and passwords are then readable on the network.",
      v.optional(flag, false),
    ),
    hosts: described(
      "The host names that a browser may use for the console, beside `localhost` and IP addresses.",
      v.optional(texts, []),
    ),
  }, SECTION),
  tunnel: v.object({
    listen: described("Where a hub accepts tunnels. A node with this key is a hub.", v.optional(address)),
    url: described(
      "On an agent: the hub's URL, or a list to try in turn; else the join token's. On a hub: the URL for join tokens.",
      v.optional(urls),
    ),
    join_file: described(
      "A file with the agent's join token. The agent enrols by each new token, and after that does not need it.",
      file,
    ),
    join: described("The join token itself, in place of `join_file`. The config is then a secret.", v.optional(text)),
    name: described(
      "The name that the agent asks for when it enrols by a fleet token. Without it: the host's name.",
      v.optional(v.pipe(text, v.check(isName, "must be a name of up to 128 letters, digits and _ . @ -"))),
    ),
    heartbeat: described(
      "The time between heartbeats. The link counts as dead after three silent intervals. Without it: 10s, and 25s while nothing is under way.",
      v.optional(duration(10)),
    ),
    ack_timeout: described(
      "How long to wait for an answer before sending a message again. Time on the way does not count.",
      v.optional(duration(10), "30s"),
    ),
    redial_max: described("The longest wait between two tries to reach the hub.", v.optional(duration(10), "10s")),
    transport: described(
      'How an agent carries the tunnel: `"grpc"`, `"websocket"`, or `"auto"`, which falls back from gRPC to WebSocket.',
      v.optional(oneOf(["auto", "grpc", "websocket"]), "auto"),
    ),
    compression: described(
      'Whether this node compresses what it sends, in the tunnel and in bundles: `"auto"` or `"off"`.',
      v.optional(oneOf(["auto", "off"]), "auto"),
    ),
    max_rate: described(
      'The most bytes a second that this node sends, to all peers together, such as `"64KB"`. Without it there is no cap.',
      v.optional(rate),
    ),
    max_rate_to: described(
      'On a hub: the most bytes a second that it sends to each named agent, such as `{ ward-3 = "16KB" }`.',
      v.optional(v.record(v.string(), rate, RATES)),
    ),
    proxy_protocol_from: described(
      "On a hub: the addresses or CIDR blocks of load balancers. Their connections must start with a PROXY header.",
      v.optional(networks, []),
    ),
    plaintext: described(
      "Leaves TLS out. A hub listens without TLS, and an agent may dial `http://`.",
      v.optional(flag, false),
    ),
    ca_file: described(
      "The CAs that an agent trusts for its hub. With neither this nor a pin, it trusts the system's CAs.",
      file,
    ),
    cert_file: described(
      "On a hub: a certificate to use in place of its own. On an agent: its client certificate.",
      file,
    ),
    key_file: described("The private key of `cert_file`.", file),
    token_file: described("A file with an agent's bearer token, to use in place of the stored token.", file),
    proxy: described("The URL of an HTTP proxy, to use in place of `HTTPS_PROXY`.", v.optional(text)),
    no_proxy: described("The hosts to dial without the proxy, to use in place of `NO_PROXY`.", v.optional(text)),
  }, SECTION),
  storage: v.object({
    dir: described(
      "The data folder. Without it: `$STATE_DIRECTORY`, else `$XDG_STATE_HOME/stowline`, else `~/.local/state/stowline`.",
      v.optional(text),
    ),
    name: described(
      "The file name of the database, without `.db`.",
      v.optional(v.pipe(text, v.regex(/^\w[\w.-]*$/, "must be a plain file name")), "stowline"),
    ),
    key_file: described(
      "The file with the master key: 32 bytes, as hex or base64.",
      v.optional(filePath, "master.key"),
    ),
    max_bytes: described(
      "The quota for the database, its WAL and the spool together. 0 means no quota.",
      v.optional(size(MIB, true), 0),
    ),
    durability: described(
      '`"relaxed"` skips the fsync of each commit, so a power cut can lose the last commits.',
      v.optional(oneOf(["full", "relaxed"]), "full"),
    ),
    upgrade: described(
      "Applies new migrations at the start. If it is false, run `stowline migrate` yourself.",
      v.optional(flag, true),
    ),
  }, SECTION),
  outbox: v.object({
    max_attempts: described("How many failed tries make a message a dead letter.", v.optional(count(1), 25)),
    window: described(
      "How many messages may be in flight to one peer. A less urgent channel gets a few more, so that it still moves. Without it: 4096, and 16384 on a link with a long round trip.",
      v.optional(count(1)),
    ),
    retry_first: described("The pause after the first failed try.", v.optional(duration(1), "500ms")),
    retry_max: described("The longest pause between two tries.", v.optional(duration(1), "5m")),
  }, SECTION),
  inbox: v.object({
    max_attempts: described("How many failures of a consumer make a message a dead letter.", v.optional(count(1), 25)),
  }, SECTION),
  backup: v.object({
    every: described(
      "How often a running node takes a backup. Without this key it takes none.",
      v.optional(duration(1000)),
    ),
    dir: described("The folder for those backups.", v.optional(text, "backups")),
    keep: described("How many of those backups to keep.", v.optional(count(1), 7)),
  }, SECTION),
  limits: v.object({
    max_message_bytes: described("The largest payload, sent or received.", v.optional(size(1), "2GiB")),
    max_metadata_bytes: described("The largest metadata of one message.", v.optional(size(KIB), "32KiB")),
    max_batch_bytes: described("The largest body of a batch.", v.optional(size(KIB), "32MiB")),
    max_batch_messages: described("The most messages in a batch.", v.optional(count(1), 50_000)),
    max_line_bytes: described("The longest line of a batch or a stream.", v.optional(size(KIB), "16MiB")),
    // Below this, a frame that a plain peer is entitled to send would not fit.
    max_frame_bytes: described(
      "The largest tunnel frame that the node takes. At least 4 MiB.",
      v.optional(size(4 * MIB), "16MiB"),
    ),
    max_connections: described("The most connections to each port.", v.optional(count(1), 10_000)),
    max_requests: described(
      "The most API requests under way, with open streams and long polls.",
      v.optional(count(1), 4096),
    ),
    body_timeout: described(
      "How long the headers or the body of a request may stall.",
      v.optional(duration(10), "30s"),
    ),
    failed_logins_per_minute: described(
      "The most failed logins from one address in a minute.",
      v.optional(count(1), 60),
    ),
  }, SECTION),
  log: v.object({
    level: described(
      'The least serious level to log: `"debug"`, `"info"`, `"warn"` or `"error"`.',
      v.optional(oneOf(LOG_LEVELS), "info"),
    ),
    format: described(
      '`"json"`, `"text"` or `"auto"`, which is text on a terminal and JSON Lines elsewhere. The log goes to stderr.',
      v.optional(oneOf(["auto", "json", "text"]), "auto"),
    ),
  }, SECTION),
  remote: REMOTE,
  cluster: CLUSTER,
};

/** One `[[peers]]` entry. */
export const PEER = v.object({
  peer_id: described("The name of the peer.", text),
  display_name: described("A name for people to read.", v.optional(text)),
  auth_token_hash: described("The SHA-256 of its token, in hex.", v.optional(text)),
  fingerprints: described("The SHA-256 of each client certificate that it may log in with.", v.optional(texts)),
  scopes: described("What it may do.", v.optional(texts)),
  resources: described("Limits it to `channel:NAME`, `namespace:NAME` or `provider:NAME`.", v.optional(texts)),
  groups: described("The groups that it is in.", v.optional(texts)),
  enabled: described("`false` locks the peer out.", v.optional(flag)),
}, "must be a [[peers]] section");

/** The sections that declare a set-up. src/setup/ has their schemas. */
export const SETUP_SECTIONS: readonly string[] = ["credentials", "channels", "integrations"];

/** The config file, without its declared set-up. */
export const FILE = v.object({
  ...SECTIONS,
  peers: v.optional(v.array(PEER, "must be written [[peers]], once for each peer"), []),
});

/** A config as it was parsed, with its defaults. Its paths are still as they were typed. */
export type ConfigFile = v.InferOutput<typeof FILE>;

/** A checked config. Every path in it is absolute. */
export interface Config extends ConfigFile, ConfigSource {
  /** The file as it was typed. */
  readonly tables: TomlTable;
  /** A node that listens for tunnels is a hub. */
  readonly role: "hub" | "agent";
  readonly storage: ConfigFile["storage"] & { dir: string };
}
