// Which changes to the config a running node takes up, and which wait for its next start.
import { type Config, SECTIONS } from "./schema.ts";

const LIVE_TUNNEL_KEYS: readonly (keyof Config["tunnel"])[] = [
  "ca_file",
  "cert_file",
  "key_file",
  "token_file",
  "join",
  "join_file",
  "name",
  "proxy",
  "no_proxy",
  "transport",
  "compression",
  "max_rate",
  "max_rate_to",
  "proxy_protocol_from",
];

/** The running config, with those keys of `next` that need no restart. */
export function withLiveKeys(running: Config, next: Config): Config {
  const live = Object.fromEntries(LIVE_TUNNEL_KEYS.map((key) => [key, next.tunnel[key]]));
  const tunnel = { ...running.tunnel, ...live };
  return { ...running, text: next.text, tables: next.tables, peers: next.peers, remote: next.remote, tunnel };
}

/** The keys, such as `api.listen`, that differ in `next` and that a running node cannot take up. */
export function keysThatNeedRestart(running: Config, next: Config): string[] {
  const before = valuesByKey(withLiveKeys(running, next));
  const after = valuesByKey(next);
  const keys = [...new Set([...before.keys(), ...after.keys()])].filter((key) => before.get(key) !== after.get(key));
  // A node that starts without this has given up the means to start a program.
  const gainsUpgrade = next.remote.allow.includes("upgrade") && !running.remote.allow.includes("upgrade");
  return gainsUpgrade ? [...keys, "remote.allow"] : keys;
}

/** The files whose change makes a running node reload. One that is not set is undefined. */
export function filesToWatch({ path, api, tunnel }: Config): (string | undefined)[] {
  const { cert_file, key_file, ca_file, token_file, join_file } = tunnel;
  return [path, api.cert_file, api.key_file, cert_file, key_file, ca_file, token_file, join_file];
}

function valuesByKey(config: Config): Map<string, string> {
  const entries = (Object.keys(SECTIONS) as (keyof typeof SECTIONS)[]).flatMap((name) =>
    Object.entries(config[name]).map(([key, value]) => [`${name}.${key}`, JSON.stringify(value)] as const)
  );
  return new Map(entries);
}
