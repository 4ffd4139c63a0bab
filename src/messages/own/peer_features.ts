import { Listeners } from "../../base/listeners.ts";
import { type FeatureExchange, RESERVED_PREFIX } from "../../base/message/delivery.ts";
import { isName } from "../../base/text/names.ts";
import type { Cancel } from "../../base/time/clock.ts";
import type { Database } from "../../store/database.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";

const MAX_FEATURES = 64;

const selectFeatures = sql("SELECT features FROM peer_features WHERE peer = ?", ["text"], { features: "text" });
const upsertFeatures = sql(
  "INSERT INTO peer_features VALUES (?, ?) ON CONFLICT (peer) DO UPDATE SET features = excluded.features",
  ["text", "text"],
);

/** Whether a peer understands something. It is `unknown` until the peer has sent a heartbeat or a bundle. */
export type Understanding = "yes" | "no" | "unknown";

/** The reserved features that each peer last announced. */
export class PeerFeatureList {
  /** Inside the transaction that stores a peer's new features, while the old ones can still be read. */
  readonly changing = new Listeners<[Transaction, string]>();

  /** `understood` is what this node announces. */
  constructor(private readonly db: Database, private readonly understood: readonly string[]) {}

  /** What the peer last said about this feature, such as an own channel. */
  understands(peer: string, feature: string, reader: Reader = this.db.reader): Understanding {
    const announced = reader.get(selectFeatures, peer)?.features;
    if (announced === undefined) return "unknown";
    return announced.split(",").includes(feature) ? "yes" : "no";
  }

  /** Calls the listener when any peer has announced other features than before. */
  onChange(listener: () => void): Cancel {
    return this.db.watcher.listen("features", listener);
  }

  /** One peer's entry, for the delivery loop and for bundles. */
  exchangeWith(peer: string): FeatureExchange {
    return {
      understood: this.understood,
      peerUnderstands: (feature) => this.understands(peer, feature) === "yes",
      note: (features) => this.#note(peer, features),
    };
  }

  async #note(peer: string, announced: readonly string[]): Promise<void> {
    const features = announced.filter((name) => name.startsWith(RESERVED_PREFIX) && isName(name))
      .slice(0, MAX_FEATURES).sort().join();
    if (this.db.reader.get(selectFeatures, peer)?.features === features) return;
    await this.db.write((tx) => {
      this.changing.emit(tx, peer);
      tx.run(upsertFeatures, peer, features);
    });
  }
}
