import { type Cancel, every } from "../../base/time/clock.ts";
import type { Database } from "../../store/database.ts";
import type { OtherHubs, SharedTunnel, TunnelHolder } from "../../tunnel/hub/other_hubs.ts";
import type { ServerLink } from "./connection/server_link.ts";
import { postgresSql } from "./dialect.ts";
import { HeldTunnel } from "./held_tunnel.ts";

const SWEEP_EVERY_MS = 60_000;

// A member's row outlasts it by a day, in case it is only cut off and comes back to ask what became of a commit.
const GONE = `SELECT id FROM members WHERE NOT is_running(id)
  AND (seen_at < now() - interval '1 day' OR EXISTS (SELECT FROM tunnels WHERE member = id))`;
const selectGone = postgresSql(GONE, [], { id: "int" });
const deleteTunnelsOfGone = postgresSql(`DELETE FROM tunnels WHERE member = ANY (ARRAY(${GONE}))`, []);
const deleteGone = postgresSql(`DELETE FROM members WHERE id = ANY (ARRAY(${GONE}))`, []);

/** The tunnels that this hub holds, in the table by which the hubs find each other's. */
export class TunnelTable implements OtherHubs, Disposable {
  readonly #held = new Map<string, HeldTunnel>();
  readonly #cancels: Cancel[];

  constructor(private readonly db: Database, private readonly link: ServerLink) {
    this.#cancels = [
      link.notified.add((audience, peer) => audience === "member" && this.#held.get(peer)?.look()),
      // The database has forgotten this hub's tunnels, and which hub should send is open again.
      link.connected.add(() => this.#held.forEach(({ holder }) => holder.letGo())),
      // If it fails, the next one does it.
      every(db.clock, SWEEP_EVERY_MS, () => void this.#sweep().catch(() => {})),
    ];
  }

  share(peer: string, holder: TunnelHolder): SharedTunnel {
    const tunnel = new HeldTunnel(this.db, this.link.settings.member, peer, holder, () => this.#held.delete(peer));
    this.#held.set(peer, tunnel);
    return tunnel;
  }

  [Symbol.dispose](): void {
    for (const cancel of this.#cancels) cancel();
  }

  async #sweep(): Promise<void> {
    if (!this.db.reader.get(selectGone)) return;
    await this.db.write((tx) => {
      tx.run(deleteTunnelsOfGone);
      tx.run(deleteGone);
    });
  }
}
