// A hub that falls behind has many small batches of one lane in its queue. Storing them as one costs far less.
import type { Message, Verdict } from "../../base/message/delivery.ts";

/** One batch on its way into the inbox. `sizes` has what `examine` said of its messages. */
export interface ArrivingBatch {
  readonly channel: string;
  readonly after: string | undefined;
  readonly messages: readonly Message[];
  readonly sizes: readonly (number | Verdict)[];
}

/** Gives each batch its verdicts. `store` gets them in order, with each joined to the one that it continues. */
export function storeJoined(
  batches: readonly ArrivingBatch[],
  store: (batch: ArrivingBatch) => Verdict[],
): Verdict[][] {
  const chains: ArrivingBatch[][] = [];
  for (const batch of batches) {
    const chain = chains.at(-1);
    if (chain && continues(chain.at(-1)!, batch)) chain.push(batch);
    else chains.push([batch]);
  }
  return chains.flatMap((chain) => {
    if (chain.length === 1) return [store(chain[0]!)];
    const messages = chain.flatMap((batch) => batch.messages);
    const verdicts = store({ ...chain[0]!, messages, sizes: chain.flatMap((batch) => batch.sizes) });
    return chain.map((batch) => verdicts.splice(0, batch.messages.length));
  });
}

/** What comes after a rejected message has to be turned away, so such a batch is not continued. */
function continues(earlier: ArrivingBatch, next: ArrivingBatch): boolean {
  return next.channel === earlier.channel && next.after !== undefined && next.after === earlier.messages.at(-1)?.id &&
    earlier.sizes.every((size) => typeof size === "number");
}
