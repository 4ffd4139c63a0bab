import { fleetConfigsOf } from "../app/fleet_configs.ts";
import type { Services } from "../app/services.ts";
import { plural } from "../base/text/text.ts";
import { waitingIn } from "../health/status.ts";
import { openGaps } from "../messages/gaps/gap_list.ts";
import { totalOf } from "../messages/mailbox.ts";
import { releasePeer } from "../messages/removed_peers.ts";
import type { LaneName } from "../messages/table/room.ts";

/** What a peer's removal has done to its messages. */
export interface PeerRemoval {
  /** How many waited for it in the outbox. */
  readonly queued: number;
  /** How many of those became dead letters. A NATS cluster leaves them waiting. */
  readonly dead_letters: number;
  /** How many from it are in the inbox, where they stay for their consumers. */
  readonly in_inbox: number;
  /** How many gaps with it nobody had cleared. They go with the peer. */
  readonly gaps: number;
}

/** Removes a peer, and lets go of what the store holds for it. */
export async function removePeer(services: Services, typedName: string, actor: string): Promise<PeerRemoval> {
  const { peers, outbox, inbox, local, cluster, config } = services;
  const name = peers.find(typedName)?.peer_id ?? typedName;
  await peers.removePeer(name, actor);
  const isOwn = ({ peer }: LaneName): boolean => config.role === "hub" && peer === name;
  const queued = waitingIn((await outbox.lanes()).filter(isOwn));
  const incoming = (await inbox.lanes()).filter(isOwn);
  const gaps = openGaps(local.store.db.reader).filter(isOwn).length;
  const holdsSites = config.role === "hub" && !cluster;
  const deadLetters = holdsSites ? await releasePeer(local, name) : 0;
  if (holdsSites) await fleetConfigsOf(services).sender.forgetRemoved(actor);
  const inInbox = totalOf(incoming, "ready") + totalOf(incoming, "leased");
  return { queued, dead_letters: deadLetters, in_inbox: inInbox, gaps };
}

/** What happened, and what to do about it, for a person. */
export function removalText(name: string, { queued, dead_letters, in_inbox, gaps }: PeerRemoval): string {
  const sentences = [`Removed ${name}.`];
  if (dead_letters > 0) {
    sentences.push(
      `The outbox had ${plural(dead_letters, "message")} queued for it, now dead letters. To deliver them after all, ` +
        `add the peer again and run \`stowline outbox retry --to ${name}\`. ` +
        `To delete them, run \`stowline outbox purge --to ${name}\`.`,
    );
  } else if (queued > 0) {
    sentences.push(
      `The outbox keeps ${plural(queued, "message")} queued for it until a peer of that name connects. ` +
        `To delete them, run \`stowline outbox purge --to ${name} --status pending\`.`,
    );
  }
  if (in_inbox > 0) sentences.push(`The inbox keeps ${plural(in_inbox, "message")} from it for their consumers.`);
  if (gaps > 0) sentences.push(`The node no longer shows ${plural(gaps, "gap")} with it that nobody had cleared.`);
  return sentences.join(" ");
}
