// Where a site stands, from three facts: what the hub wants, what it last sent, and what the site last reported.
import * as v from "valibot";
import type { ConfigOutcome } from "./offer.ts";

/** The last offer that a hub sent to one site. */
export const SENT_OFFER = v.object({
  serial: v.number(),
  digest: v.string(),
  actor: v.string(),
  messageId: v.string(),
  sentTick: v.number(),
  /** How often it has been sent again. */
  repeats: v.number(),
});
export type SentOffer = v.InferOutput<typeof SENT_OFFER>;

export type OfferStanding =
  /** The hub wants something other than it last sent. */
  | "unsent"
  /** The site has not reported the last offer. It is on its way, or was lost, or the site was restored. */
  | "unconfirmed"
  /** The site has had offers that this store does not know of. Sending would roll it back unasked. */
  | "ahead"
  /** The site has what the hub wants, whether or not it could run it. */
  | "settled";

export function standingOf(
  wanted: string,
  sent: SentOffer | undefined,
  reported: ConfigOutcome | undefined,
): OfferStanding {
  if (wanted !== (sent?.digest ?? "")) return "unsent";
  const isAhead = (reported?.serial ?? 0) > (sent?.serial ?? 0);
  if (isAhead) return reported!.digest === wanted ? "settled" : "ahead";
  return !sent || (reported?.serial === sent.serial && reported.digest === wanted) ? "settled" : "unconfirmed";
}
