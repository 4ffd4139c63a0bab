import * as v from "valibot";
import { isPublicKey } from "../crypto/signing.ts";
import { canonicalHost, isHostName } from "../net/address.ts";
import { isNetwork } from "../net/proxy/networks.ts";
import { described } from "./described.ts";
import { duration, text } from "./values.ts";

/** All that a site can allow its hub to do. */
const REMOTE_PERMISSIONS = ["config", "logs", "messages", "upgrade"] as const;
export type RemotePermission = (typeof REMOTE_PERMISSIONS)[number];

const ALLOW = `must be a list of any of ${REMOTE_PERMISSIONS.map((name) => `"${name}"`).join(", ")}`;
const PATHS = 'must be a list of folders and files, such as ["/srv/exchange"]';
const HOSTS =
  'must be a list of host names, IP addresses or CIDR blocks, without ports, such as ["ehr", "10.1.0.0/24"]';
const PLACES = 'must be a table of credentials and lists of places, such as { ehr = ["https://ehr.example.org"] }';
const RELEASE_KEY = 'must be the key that `stowline release key` printed, which starts with "stowline-public-"';

const path = v.pipe(v.string(PATHS), v.trim(), v.nonEmpty(PATHS));
const host = v.pipe(v.string(HOSTS), v.trim(), v.check((it) => isNetwork(it) || isHostName(canonicalHost(it)), HOSTS));

/** The `[remote]` section: what an agent lets its hub do. */
export const REMOTE = v.object({
  allow: described(
    'What the hub may do on this agent: any of `"config"`, `"logs"`, `"messages"` and `"upgrade"`. The hub always sees its health.',
    v.optional(v.array(v.pipe(v.string(ALLOW), v.trim(), v.picklist(REMOTE_PERMISSIONS, ALLOW)), ALLOW), []),
  ),
  paths: described("The folders and files that a config from the hub may name.", v.optional(v.array(path, PATHS), [])),
  hosts: described(
    "The host names, IP addresses and CIDR blocks that a config from the hub may dial or listen on.",
    v.optional(v.array(host, HOSTS), []),
  ),
  credentials: described(
    'For each credential, where a config from the hub may send it, such as `{ ehr = ["https://ehr.example.org"] }`.',
    v.optional(v.record(v.string(), v.array(v.pipe(v.string(PLACES), v.trim()), PLACES), PLACES), {}),
  ),
  release_key: described(
    "The public key that must have signed a release from the hub.",
    v.optional(v.pipe(text, v.trim(), v.check(isPublicKey, RELEASE_KEY))),
  ),
  upgrade_timeout: described(
    "How long a new release has for its self-test, and to start and connect.",
    v.optional(duration(1000), "2m"),
  ),
  upgrade_trial: described(
    "How long a new release then has to keep running before the site keeps it.",
    v.optional(duration(100), "15s"),
  ),
}, "must be a section, with its name in [brackets]");
