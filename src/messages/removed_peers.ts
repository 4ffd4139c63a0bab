// What becomes of a removed peer's part of the store. Its dead letters and its messages in the inbox stay.
import { messageOf } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { type Cancel, every } from "../base/time/clock.ts";
import type { PeerResolver } from "../peers/peer.ts";
import type { Store } from "../store/open.ts";
import { sql } from "../store/sql.ts";
import { removeIdleLane } from "./inbox/append.ts";
import type { SqliteInbox } from "./inbox/sqlite_inbox.ts";
import { discardPartialsOf } from "./inbox/transfers.ts";
import type { SqliteOutbox } from "./outbox/sqlite_outbox.ts";
import { noteReceiverLost } from "./outcomes/doubts.ts";

const LOOK_EVERY_MS = 3_600_000;
// Long enough for the peer's tunnel to have closed, and saved its last state.
const SETTLE_MS = 2000;

const selectPeers = sql(
  `SELECT peer FROM outbox_lanes UNION SELECT peer FROM inbox_lanes UNION SELECT peer FROM inbox_transfers
   UNION SELECT peer FROM site_reports UNION SELECT peer FROM peer_features UNION SELECT peer FROM links
   UNION SELECT peer FROM bundle_imports UNION SELECT peer FROM bundle_exports`,
  [],
  { peer: "text" },
);
const deleteLink = sql("DELETE FROM links WHERE peer = ?", ["text"]);
const deleteReport = sql("DELETE FROM site_reports WHERE peer = ?", ["text"]);
const deleteReceipts = sql("DELETE FROM bundle_receipts WHERE peer = ?", ["text"]);
const deleteExports = sql("DELETE FROM bundle_exports WHERE peer = ?", ["text"]);
const deleteImport = sql("DELETE FROM bundle_imports WHERE peer = ?", ["text"]);
const deleteGaps = sql("DELETE FROM gaps WHERE peer = ?", ["text"]);
const deletePeerStore = sql("DELETE FROM peer_stores WHERE peer = ?", ["text"]);
const deleteFeatures = sql("DELETE FROM peer_features WHERE peer = ?", ["text"]);
const forgetAccepted = sql("UPDATE outbox_lanes SET accepted_id = NULL WHERE peer = ? AND accepted_id IS NOT NULL", [
  "text",
]);
// The last lane and the last sequence stay, so that neither number is given out twice.
const deleteIdleOutboxLanes = sql(
  `DELETE FROM outbox_lanes WHERE peer = ? AND waiting + dead_letters = 0
     AND id < (SELECT max(id) FROM outbox_lanes) AND last_sequence < (SELECT max(last_sequence) FROM outbox_lanes)
     AND last_sequence < coalesce((SELECT min(sequence) FROM outbox_acked), last_sequence + 1)`,
  ["text"],
);

const RELEASES = [
  deleteLink,
  deleteReport,
  deleteReceipts,
  deleteExports,
  deleteImport,
  deleteGaps,
  deletePeerStore,
  deleteFeatures,
  forgetAccepted,
  deleteIdleOutboxLanes,
];

/** The mailboxes of one store. */
export interface LocalMailboxes {
  readonly store: Store;
  readonly outbox: SqliteOutbox;
  readonly inbox: SqliteInbox;
}

/**
 * Lets go of all that is held for a peer which is gone, and returns how many waiting messages became dead letters. Its
 * ids stay for their week, in case it is added again, so the node calls this again from time to time.
 */
export async function releasePeer({ store, outbox, inbox }: LocalMailboxes, peer: string): Promise<number> {
  const deadLetters = await outbox.abandon(peer);
  inbox.upkeep.release(peer, Number.MAX_SAFE_INTEGER);
  await store.db.write((tx) => {
    discardPartialsOf(tx, store.spool, peer);
    noteReceiverLost(tx, peer);
    for (const statement of RELEASES) tx.run(statement, peer);
    while (removeIdleLane(tx, peer));
  });
  return deadLetters;
}

/** Releases the peers that are gone: soon after each change of the peers or retry, and once an hour. */
export class RemovedPeerWatch implements AsyncDisposable {
  readonly #cancels: Cancel[];
  #cancelDelay: Cancel = () => {};
  #running = Promise.resolve();

  constructor(
    private readonly mailboxes: LocalMailboxes,
    private readonly peers: Pick<PeerResolver, "find" | "onChange">,
    private readonly log: Log,
  ) {
    this.#cancels = [
      peers.onChange(() => this.#lookSoon()),
      // A dead letter for a removed peer may have been retried.
      mailboxes.store.db.watcher.listen("replays", () => this.#lookSoon()),
      every(mailboxes.store.db.clock, LOOK_EVERY_MS, () => this.#lookSoon()),
    ];
    this.#lookSoon();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const cancel of [...this.#cancels, this.#cancelDelay]) cancel();
    await this.#running;
  }

  #lookSoon(): void {
    this.#cancelDelay();
    this.#cancelDelay = this.mailboxes.store.db.clock.after(SETTLE_MS, () => {
      this.#running = this.#running.then(() => this.#look())
        .catch((error) => this.log.warn("could not release a removed peer", { error: messageOf(error) }));
    });
  }

  async #look(): Promise<void> {
    for (const { peer } of this.mailboxes.store.db.reader.all(selectPeers)) {
      if (this.peers.find(peer)) continue;
      const count = await releasePeer(this.mailboxes, peer);
      if (count > 0) this.log.warn("the messages for a removed peer became dead letters", { peer, count });
    }
  }
}
