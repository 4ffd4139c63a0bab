import type { Cancel } from "../../base/time/clock.ts";
import type { Membership } from "../../store/database.ts";
import type { Reader } from "../../store/sql.ts";
import { LACKS_STANDBY } from "./connection/server_checks.ts";
import type { ServerLink } from "./connection/server_link.ts";
import { postgresSql } from "./dialect.ts";
import { jobHolders } from "./job_locks.ts";

// Each hub is asked once whether it runs, however many tunnels it has.
const OTHER_HUBS = "SELECT id FROM members WHERE hub IS NOT NULL AND id <> ? AND is_running(id)";
const selectOtherHubs = postgresSql(OTHER_HUBS, ["int"], { id: "int" });
const selectLacksStandby = postgresSql(LACKS_STANDBY, [], { found: "int" });
const selectHubs = postgresSql("SELECT hub FROM members WHERE hub IS NOT NULL AND is_running(id)", [], { hub: "text" });
const selectPeersElsewhere = postgresSql(
  `SELECT peer FROM tunnels WHERE member = ANY (ARRAY(${OTHER_HUBS}))`,
  ["int"],
  {
    peer: "text",
  },
);
const selectPeerElsewhere = postgresSql(
  "SELECT peer FROM tunnels WHERE member <> ? AND peer = ? AND is_running(member)",
  ["int", "text"],
  { peer: "text" },
);

/** A process counts as running while it holds a lock, which the server frees when the process dies or falls silent. */
export class PostgresMembership implements Membership {
  constructor(private readonly link: ServerLink, readonly hub: string) {}

  get isUp(): boolean {
    return this.link.isUp;
  }

  onUpOrDown(listener: () => void): Cancel {
    return this.link.upOrDown.add(listener);
  }

  isAlone(reader: Reader): boolean {
    return reader.get(selectOtherHubs, this.link.settings.member) === undefined;
  }

  lacksStandby(reader: Reader): boolean {
    return reader.get(selectLacksStandby) !== undefined;
  }

  runningHubs(reader: Reader): string[] {
    return reader.all(selectHubs).map(({ hub }) => hub).sort();
  }

  hubsWith(reader: Reader, jobs: readonly string[]): Map<string, string> {
    return new Map(jobHolders(reader, jobs).filter(({ running }) => running).map(({ job, hub }) => [job, hub!]));
  }

  peersElsewhere(reader: Reader, only?: string): Set<string> {
    const { member } = this.link.settings;
    const rows = only ? reader.all(selectPeerElsewhere, member, only) : reader.all(selectPeersElsewhere, member);
    return new Set(rows.map(({ peer }) => peer));
  }
}
