import { randomBytes } from "../../base/bytes/bytes.ts";
import { allSpellings, composed } from "../../base/text/names.ts";
import type { Transaction } from "../../store/sql.ts";
import type { InboxContext } from "./context.ts";
import { copyOffers } from "./copies/copy_claims.ts";
import { UNNAMED } from "./copies/queues.ts";
import { aloneFrom } from "./failures.ts";
import type { ClaimedMessage, ClaimRequest } from "./inbox.ts";
import type { LaneOffer, OpenClaim } from "./open_claim.ts";
import { rowOffers } from "./row_claims.ts";

/** What one look at the inbox has leased. */
export interface ClaimResult {
  readonly messages: ClaimedMessage[];
  /** When a lane that is held will be free by itself. */
  readonly freeInMs: number;
}

/** Leases messages to consumers. */
export class Claims {
  /** The consumers whose last claim had one doubtful message alone. */
  readonly #wereLastAlone = new Set<string | undefined>();

  constructor(private readonly context: InboxContext) {}

  /**
   * Leases from the head of each free lane. Lanes share `max`, so that one long backlog hides no other channel. A claim
   * that `hasWaited` for another's lease leaves some lanes to that consumer, or the two would only ever take turns.
   */
  take(tx: Transaction, request: ClaimRequest, hasWaited = false): ClaimResult {
    const nowTick = this.context.store.db.steady.now();
    const lanes = this.#offers(tx, request, nowTick);
    const freeInMs = lanes.reduce((soonest, lane) => Math.min(soonest, lane.freeTick - nowTick), Infinity);
    const free = lanes.filter((lane) => lane.freeTick <= nowTick);
    const chosen = this.#choose(hasWaited ? olderHalfIfEnough(free, request.max) : free, request);
    if (chosen.length === 0) return { messages: [], freeInMs };

    const claim: OpenClaim = {
      token: randomBytes(12).toHex(),
      nowTick,
      leaseMs: request.leaseMs,
      mayHold: request.mayHold,
      taken: [],
      bytes: 0,
    };
    chosen.forEach((lane, index) => {
      const share = Math.ceil((request.max - claim.taken.length) / (chosen.length - index));
      lane.take(Math.min(share, Math.ceil(lane.suspects / 2) || Infinity), claim);
    });
    return { messages: claim.taken.sort((a, b) => a.position - b.position).map(({ message }) => message), freeInMs };
  }

  /** The lanes in which messages wait for this consumer, the oldest first. */
  #offers(tx: Transaction, { channels, consumer, isOwn = false }: ClaimRequest, nowTick: number): LaneOffer[] {
    const wanted = channels ? JSON.stringify(allSpellings(channels)) : null;
    if (consumer !== undefined) return copyOffers(tx, this.context, composed(consumer), wanted, nowTick);
    const { offers, hasCopies } = rowOffers(tx, this.context, wanted, isOwn, nowTick);
    if (!hasCopies) return offers;
    return [...offers, ...copyOffers(tx, this.context, UNNAMED, wanted, nowTick)].sort((a, b) => a.head - b.head);
  }

  /** A message that has failed several times gets a claim to itself, but not two claims in a row while others wait. */
  #choose(free: readonly LaneOffer[], { max, consumer }: ClaimRequest): LaneOffer[] {
    const limit = aloneFrom(this.context);
    const ordinary = free.filter(({ attempts }) => attempts < limit);
    const doubtful = free.find(({ attempts }) => attempts >= limit);
    if (doubtful && (ordinary.length === 0 || !this.#wereLastAlone.has(consumer))) {
      this.#wereLastAlone.add(consumer);
      return [doubtful];
    }
    if (free.length > 0) this.#wereLastAlone.delete(consumer);
    // The shortest first, so that what it leaves of its share goes to the longer ones.
    return ordinary.slice(0, max).sort((a, b) => a.waiting - b.waiting);
  }
}

/** The older half of these lanes if it has `max` messages, and otherwise all of them. */
function olderHalfIfEnough(lanes: readonly LaneOffer[], max: number): readonly LaneOffer[] {
  const half = lanes.slice(0, Math.ceil(lanes.length / 2));
  return half.reduce((sum, { waiting }) => sum + waiting, 0) >= max ? half : lanes;
}
