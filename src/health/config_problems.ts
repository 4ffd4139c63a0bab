import { messageOf } from "../base/errors.ts";
import type { PeerResolver } from "../peers/peer.ts";
import { fault, notice, type Problem } from "./problem.ts";

/** For a config, or a file that it names, that cannot be taken up. */
export function configRefused(error: unknown): Problem {
  const cause = `A change was not taken up, and the last good settings still hold. ${messageOf(error)}`;
  return fault("config_refused", cause, "Mend it before the node next starts. `stowline config check` tries it.");
}

/** For changed keys that a running node cannot take up. */
export function restartNeeded(path: string, keys: readonly string[]): Problem {
  const cause = `A change to ${keys.join(", ")} in ${path} takes effect at the next start.`;
  return notice("restart_needed", cause, "Restart the node when it suits you.");
}

/** For a config that is in use, and has lines that are worth mending. */
export function configDoubtful(warnings: readonly string[]): Problem {
  return notice("config_doubtful", warnings.slice(0, 5).join(" "), "The node runs meanwhile.");
}

/** For each name in `tunnel.max_rate_to` that is no peer's, so that its cap holds for nobody. */
export function unknownCapProblems(names: readonly string[], peers: Pick<PeerResolver, "find">): Problem[] {
  return names.filter((name) => peers.find(name)?.peer_id !== name).map((name) => {
    const cause = `tunnel.max_rate_to names ${JSON.stringify(name)}, but no agent has that name, so it caps nothing.`;
    return notice("config_doubtful", cause, "Write the name as `stowline peer list` shows it.");
  });
}
