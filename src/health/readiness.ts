/** What decides whether a node can take messages at all. */
export interface ReadinessFacts {
  readonly isClusterUp: boolean;
  readonly lacksKey: boolean;
  readonly isStoreDamaged: boolean;
}

/**
 * Why requests should go elsewhere, or undefined while the node is ready. It names no detail, since anyone may ask.
 * A dead link or a full store is no reason: an agent is there for the first, and consumers have to get in for the second.
 */
export function whyNotReady({ isClusterUp, lacksKey, isStoreDamaged }: ReadinessFacts): string | undefined {
  if (!isClusterUp) return "This hub cannot reach its cluster. See `stowline status`.";
  if (lacksKey) return "This hub lacks its cluster's new key. See `stowline status`.";
  return isStoreDamaged ? "This node's store is damaged. See `stowline status`." : undefined;
}
