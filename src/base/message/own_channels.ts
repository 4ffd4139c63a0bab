// Own channels carry what one node says to another. Their messages are stored and sent like any others, but no local
// program sends, claims or counts them.
import { AUDIT_EVENT, type InboxWriter, MAX_INLINE_BYTES, RESERVED_PREFIX } from "./delivery.ts";

/** Tells a sender what became of its messages. */
export const OUTCOMES = "stowline.outcomes";
/** Carries the answers to requests. */
export const REPLIES = "stowline.replies";
/** Tells a receiver that a gap has been sent again from the history. */
export const GAP_FILLED = "stowline.gaps";
/** Carries what a hub asks of a site. */
export const ACTS = "stowline.acts";
/** Carries a site's answers to that. */
export const ANSWERS = "stowline.answers";
/** Carries releases to a site, and the question whether it wants one. */
export const RELEASES = "stowline.releases";
/** Tells a hub how an upgrade has gone. */
export const UPGRADE_ANSWERS = "stowline.upgrades";
/** Carries the config that a hub wants a site to run. */
export const CONFIGS = "stowline.configs";

/**
 * What each role announces that it understands, in its heartbeats and its bundles. An own channel is announced under its
 * name, and a node neither gets nor takes one that it does not announce.
 */
export const UNDERSTOOD: Readonly<Record<"hub" | "agent", readonly string[]>> = {
  hub: [
    UPGRADE_ANSWERS,
    ANSWERS,
    OUTCOMES,
    REPLIES,
    GAP_FILLED,
  ],
  agent: [
    CONFIGS,
    RELEASES,
    ACTS,
    OUTCOMES,
    REPLIES,
    GAP_FILLED,
  ],
};

/** Whether only nodes use this channel. The audit channel is reserved too, but programs may read it. */
export function isOwnChannel(channel: string): boolean {
  return channel.startsWith(RESERVED_PREFIX) && channel !== AUDIT_EVENT;
}

/** Whether a node needs such a message whole and in memory, however it travelled. */
export function isSmallOwnMessage(channel: string, size: number): boolean {
  return isOwnChannel(channel) && size <= MAX_INLINE_BYTES;
}

/** `isOwnChannel` of the column `channel`, in SQL. */
export const IS_OWN_CHANNEL =
  `(substr(channel, 1, ${RESERVED_PREFIX.length}) = '${RESERVED_PREFIX}' AND channel != '${AUDIT_EVENT}')`;

/** Whether an inbox takes a peer's messages on this channel. `permits` knows the peer's resources. */
export function takesChannel(inbox: InboxWriter, channel: string, permits: (channel: string) => boolean): boolean {
  if (isOwnChannel(channel)) return inbox.features?.understood.includes(channel) ?? false;
  return channel === AUDIT_EVENT || permits(channel);
}
