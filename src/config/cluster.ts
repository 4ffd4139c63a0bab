import * as v from "valibot";
import { isLoopback } from "../base/text/address.ts";
import { MIB } from "../base/bytes/bytes.ts";
import { count, flag, size, text } from "./values.ts";

const file = v.optional(text);
const SERVERS = 'must be a list of URLs without a password, such as ["tls://nats-1:4222"]';

function isServer(server: string): boolean {
  const url = URL.parse(server);
  return /^(nats|tls):$/.test(url?.protocol ?? "") && !!url?.hostname && !url.username && !url.password;
}

function isExposed(server: string): boolean {
  const url = URL.parse(server);
  return url?.protocol === "nats:" && !isLoopback(url.hostname.replace(/^\[|\]$/g, ""));
}

/** No key has a default here, so that an empty section means a single hub. */
export const CLUSTER = v.pipe(
  v.object({
    servers: v.optional(
      v.pipe(v.array(text, SERVERS), v.check((all) => all.length > 0 && all.every(isServer), SERVERS)),
    ),
    key_file: file,
    replicas: v.optional(v.pipe(count(1), v.maxValue(5, "must be at most 5"))),
    name: v.optional(
      v.pipe(text, v.regex(/^[a-z][a-z0-9_]{0,23}$/, "must be up to 24 of a-z, 0-9 and _, from a letter")),
    ),
    max_bytes: v.optional(size(16 * MIB, true)),
    user: v.optional(text),
    password_file: file,
    token_file: file,
    credentials_file: file,
    ca_file: file,
    tls_cert_file: file,
    tls_key_file: file,
    plaintext: v.optional(flag),
  }, "must be a section, with its name in [brackets]"),
  v.check((all) => Object.keys(all).length === 0 || !!(all.servers && all.key_file), "needs servers and key_file"),
  v.check((all) => !all.user === !all.password_file, "needs both user and password_file, or neither"),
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
