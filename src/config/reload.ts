// Which changes to the config a running node takes up, and which wait for its next start.
import type { Config } from "./schema.ts";

/** The running config, with those keys of `next` that need no restart. */
export function withLiveKeys(running: Config, next: Config): Config {
  const { ca_file, cert_file, key_file, token_file, proxy, no_proxy, transport, proxy_protocol_from } = next.tunnel;
  const tunnel = {
    ...running.tunnel,
    ca_file,
    cert_file,
    key_file,
    token_file,
    proxy,
    no_proxy,
    transport,
    proxy_protocol_from,
  };
  return { ...running, peers: next.peers, tunnel };
}

/** The keys, such as `api.listen`, that differ in `next` and that a running node cannot take up. */
export function keysThatNeedRestart(running: Config, next: Config): string[] {
  const before = valuesByKey(withLiveKeys(running, next));
  const after = valuesByKey(next);
  return [...new Set([...before.keys(), ...after.keys()])].filter((key) => before.get(key) !== after.get(key));
}

/** The files whose change makes a running node reload. One that is not set is undefined. */
export function filesToWatch({ path, api, tunnel }: Config): (string | undefined)[] {
  return [path, api.cert_file, api.key_file, tunnel.cert_file, tunnel.key_file, tunnel.ca_file, tunnel.token_file];
}

function valuesByKey({ peers: _peers, path: _path, role: _role, ...sections }: Config): Map<string, string> {
  const entries = Object.entries(sections).flatMap(([name, section]) =>
    Object.entries(section ?? {}).map(([key, value]) => [`${name}.${key}`, JSON.stringify(value)] as const)
  );
  return new Map(entries);
}
