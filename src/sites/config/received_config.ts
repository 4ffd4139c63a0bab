import * as v from "valibot";
import { Settings } from "../../kv/settings.ts";
import type { Store } from "../../store/open.ts";
import type { Reader, Transaction } from "../../store/sql.ts";
import { CONFIG_OFFER, CONFIG_OUTCOME, type ConfigOffer, type ConfigOutcome } from "./offer.ts";

const OUTCOME = "outcome";

/** Which offer: the hub's latest, or the last one that worked. */
type Slot = "latest" | "good";

/** What a site keeps, sealed, of the config from its hub. */
export class ReceivedConfig {
  readonly #offers: Settings<ConfigOffer>;
  readonly #outcomes: Settings<ConfigOutcome>;

  constructor({ keys: { cipher } }: Store) {
    this.#offers = new Settings(cipher, [{ name: "hub-config-v1", parse: (json) => v.parse(CONFIG_OFFER, json) }]);
    this.#outcomes = new Settings(cipher, [
      { name: "hub-config-outcome-v1", parse: (json) => v.parse(CONFIG_OUTCOME, json) },
    ]);
  }

  offer(reader: Reader, slot: Slot): ConfigOffer | undefined {
    return this.#offers.get(reader, slot);
  }

  /** Undefined empties the slot. */
  setOffer(tx: Transaction, slot: Slot, offer: ConfigOffer | undefined): void {
    if (offer) this.#offers.put(tx, slot, offer);
    else this.#offers.delete(tx, slot);
  }

  /** Undefined until the hub has sent a config. */
  outcome(reader: Reader): ConfigOutcome | undefined {
    return this.#outcomes.get(reader, OUTCOME);
  }

  setOutcome(tx: Transaction, outcome: ConfigOutcome): void {
    this.#outcomes.put(tx, OUTCOME, outcome);
  }
}
