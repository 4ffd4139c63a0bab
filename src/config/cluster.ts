import * as v from "valibot";
import { isLoopback } from "../base/text/address.ts";
import { MIB } from "../base/bytes/bytes.ts";
import { described } from "./described.ts";
import { parsePostgresUrl, whyNoPostgresUrl } from "./postgres_url.ts";
import { count, filePath, flag, size, text } from "./values.ts";

const file = v.optional(filePath);
const SERVERS = 'must be a list of URLs without a password, such as ["tls://nats-1:4222"]';
const ONLY_FOR_NATS = ["servers", "replicas", "user", "token_file", "credentials_file"] as const;

function isServer(server: string): boolean {
  const url = URL.parse(server);
  return /^(nats|tls):$/.test(url?.protocol ?? "") && !!url?.hostname && !url.username && !url.password;
}

function isExposed(server: string): boolean {
  const url = URL.parse(server);
  return url?.protocol === "nats:" && !isLoopback(url.hostname.replace(/^\[|\]$/g, ""));
}

/** The `[cluster]` section. No key has a default here, so that an empty section means a single hub. */
export const CLUSTER = v.pipe(
  v.object({
    url: described(
      "The PostgreSQL database, as `postgres://USER@HOST:PORT/DATABASE`. Put commas between a primary and its standbys.",
      v.optional(v.pipe(text, v.check((url) => !!parsePostgresUrl(url), ({ input }) => whyNoPostgresUrl(input)))),
    ),
    hub: described(
      "This hub's name among the hubs on PostgreSQL: the machine's host name without this key.",
      v.optional(v.pipe(text, v.regex(/^[\w.-]{1,64}$/, "must be up to 64 letters, digits and _ . -"))),
    ),
    servers: described(
      "In place of `url`: the NATS servers, as `tls://HOST:PORT` or `nats://HOST:PORT`. Only these are dialled.",
      v.optional(
        v.pipe(v.array(text, SERVERS), v.check((all) => all.length > 0 && all.every(isServer), SERVERS)),
      ),
    ),
    key_file: described(
      "The key that the hubs share, which is not a hub's master key. A cluster needs this key.",
      file,
    ),
    replicas: described(
      "How many copies a new NATS stream keeps: 3 without this key. Use 1 with a single server.",
      v.optional(v.pipe(count(1), v.maxValue(5, "must be at most 5"))),
    ),
    name: described(
      "The schema, or the start of each stream's name, so that fleets can share a server: `stowline` without this key.",
      v.optional(
        v.pipe(text, v.regex(/^[a-z][a-z0-9_]{0,23}$/, "must be up to 24 of a-z, 0-9 and _, from a letter")),
      ),
    ),
    max_bytes: described(
      "The quota for messages and large payloads. On NATS, an eighth is kept in reserve, as for dead letters.",
      v.optional(size(16 * MIB, true)),
    ),
    user: described("The user to log in to NATS as. It needs `password_file`.", v.optional(text)),
    password_file: described("A file with the password of the user in `url`, or of `user`.", file),
    token_file: described("A file with a token to log in to NATS with, in place of `user`.", file),
    credentials_file: described("A NATS `.creds` file to log in with, in place of `user`.", file),
    ca_file: described(
      "The CA of the servers, in place of the system's CAs. No login is sent until the certificate has passed.",
      file,
    ),
    tls_cert_file: described("A client certificate for the servers.", file),
    tls_key_file: described("The private key of `tls_cert_file`.", file),
    plaintext: described("Allows a connection without TLS beyond loopback.", v.optional(flag)),
  }, "must be a section, with its name in [brackets]"),
  v.check(
    (all) => Object.keys(all).length === 0 || !!((all.url ?? all.servers) && all.key_file),
    "needs url and key_file, or for NATS it needs servers and key_file",
  ),
  v.check(
    (all) => !all.url || ONLY_FOR_NATS.every((key) => all[key] === undefined),
    `takes none of ${ONLY_FOR_NATS.join(", ")} beside url: those are for NATS`,
  ),
  v.check(
    (all) => !all.url || !all.name?.startsWith("pg_"),
    "has a name that starts with pg_, which PostgreSQL keeps for itself. Choose another",
  ),
  v.check((all) => !!all.url || !all.user === !all.password_file, "needs both user and password_file, or neither"),
  v.check((all) => !all.tls_cert_file === !all.tls_key_file, "needs both tls_cert_file and tls_key_file, or neither"),
  v.check(
    (all) => [all.user, all.token_file, all.credentials_file].filter(Boolean).length <= 1,
    "takes only one of user, token_file and credentials_file",
  ),
  v.check(
    (all) => !!all.plaintext || !all.servers?.some(isExposed),
    "has a nats:// server off loopback. Use tls://, or on a network you trust set cluster.plaintext = true",
  ),
);

/** This hub's name among the hubs on PostgreSQL. Undefined for any other node. */
export function hubNameOf({ cluster }: { cluster: v.InferOutput<typeof CLUSTER> }): string | undefined {
  return cluster.url && (cluster.hub ?? Deno.hostname());
}
