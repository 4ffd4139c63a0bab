import type { Services } from "../../app/services.ts";
import { StowlineError } from "../../base/errors.ts";
import { RELEASES } from "../../base/message/own_channels.ts";
import { quote } from "../../base/text/text.ts";
import { groupMembers } from "../../peers/groups.ts";
import { hasScope, type Peer } from "../../peers/peer.ts";
import { noSuchSite } from "../../sites/site.ts";
import type { ReleaseLabel } from "../../sites/upgrade/release_file.ts";
import type { NewRollout } from "../../sites/upgrade/rollouts.ts";

const UP_TO_DATE = "It runs this version already.";

/** One site. It is asked whatever its last report says, and gives its own answer. */
export function chooseSite(services: Services, name: string): Pick<NewRollout, "target" | "sites"> {
  const peer = services.peers.find(name);
  if (!peer || !hasScope(peer, "tunnel:connect")) throw noSuchSite(name);
  const obstacle = whyUnreachable(services, peer);
  if (obstacle) throw new StowlineError("conflict", `${peer.peer_id} cannot be upgraded from here. ${obstacle}`);
  return { target: peer.peer_id, sites: new Map([[peer.peer_id, undefined]]) };
}

/** A group's sites. Those that the release is not meant for are left out, so that they do not stop the others. */
export function chooseGroup(
  services: Services,
  group: string,
  except: readonly string[],
  { version, platform }: ReleaseLabel,
): Pick<NewRollout, "target" | "sites"> {
  const members = groupMembers(services.peers, group);
  const excepted = except.map((name) => {
    const member = members.find(({ peer_id }) => peer_id === services.peers.find(name)?.peer_id);
    if (member) return member;
    throw new StowlineError("invalid_request", `${quote(name)} is not in the group. See \`stowline fleet list\`.`);
  });
  const whyLeftOut = (peer: Peer): string | undefined => {
    if (excepted.includes(peer)) return "It was named in --except.";
    const report = services.local.siteReports.get(peer.peer_id)?.report;
    if (report && report.platform !== platform) return `It needs the release for ${report.platform}.`;
    // A release reports its version while it is still on trial.
    const isOnTrial = report?.upgrade?.state === "trial";
    return report?.version === version && !isOnTrial ? UP_TO_DATE : whyUnreachable(services, peer);
  };
  const sites = new Map(members.map((peer) => [peer.peer_id, whyLeftOut(peer)]));
  if ([...sites.values()].some((reason) => !reason || reason === UP_TO_DATE)) {
    return { target: `group ${group}`, sites };
  }
  const [name, reason] = [...sites][0]!;
  throw new StowlineError("invalid_request", `The release is for no site of the group. ${name}, for one: ${reason}`);
}

/** The chosen sites whose last report does not allow an upgrade. One that has no link says so only a journey later. */
export function sitesLikelyToRefuse({ local }: Services, sites: NewRollout["sites"]): string[] {
  const forbids = (name: string): boolean => local.siteReports.get(name)?.report?.allow.includes("upgrade") === false;
  return [...sites].filter(([name, whyLeftOut]) => !whyLeftOut && forbids(name)).map(([name]) => name);
}

function whyUnreachable({ local }: Services, { peer_id, enabled }: Peer): string | undefined {
  if (!enabled) return "It is disabled.";
  const isTooOld = local.features.understands(peer_id, RELEASES) === "no";
  return isTooOld ? "Its version takes no release from a hub. Upgrade it by hand once." : undefined;
}
