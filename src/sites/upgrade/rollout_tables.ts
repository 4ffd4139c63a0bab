// The rows of a hub's rollouts.
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";
import type { Rollout, RolloutSite, RolloutSiteState, RolloutState } from "./rollout.ts";

const KEPT_ROLLOUTS = 20;

const COLUMNS = {
  number: "int",
  token: "text",
  state: "text",
  target: "text",
  actor: "text",
  label: "text",
  size: "int",
  spool: "text?",
  created_at: "int",
} as const;
const SITE_COLUMNS = { peer: "text", state: "text", wave: "int?", reason: "text?", changed_at: "int" } as const;
const SELECT_SITES = `SELECT ${Object.keys(SITE_COLUMNS).join(", ")} FROM rollout_sites WHERE rollout = ?`;

const selectAll = sql(`SELECT ${Object.keys(COLUMNS).join(", ")} FROM rollouts ORDER BY number DESC`, [], COLUMNS);
const selectSites = sql(`${SELECT_SITES} ORDER BY peer`, ["int"], SITE_COLUMNS);
const selectSite = sql(`${SELECT_SITES} AND peer = ?`, ["int", "text"], SITE_COLUMNS);
const insert = sql("INSERT INTO rollouts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", [
  "int",
  "text",
  "text",
  "text",
  "text",
  "text",
  "int",
  "text?",
  "int",
]);
const upsertSite = sql(
  `INSERT INTO rollout_sites VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (rollout, peer) DO UPDATE
   SET state = excluded.state, wave = excluded.wave, reason = excluded.reason, changed_at = excluded.changed_at`,
  ["int", "text", "text", "int?", "text?", "int"],
);
const updateEnded = sql("UPDATE rollouts SET state = ?, spool = NULL WHERE number = ?", ["text", "int"]);
const deleteOld = sql("DELETE FROM rollouts WHERE state != 'running' AND number <= ?", ["int"]);

/** The newest first. */
export function allRollouts(reader: Reader): Rollout[] {
  return reader.all(selectAll).map(({ state, label, created_at, ...row }) => {
    return { ...row, state: state as RolloutState, label: JSON.parse(label), createdAt: created_at };
  });
}

/** By name. */
export function sitesOfRollout(reader: Reader, { number }: Rollout): RolloutSite[] {
  return reader.all(selectSites, number).map(asSite);
}

export function siteOfRollout(reader: Reader, { number }: Rollout, name: string): RolloutSite | undefined {
  const row = reader.get(selectSite, number, name);
  return row && asSite(row);
}

/** Adds a rollout, and forgets the oldest of those that have ended. */
export function insertRollout(tx: Transaction, rollout: Rollout): void {
  const { number, token, state, target, actor, label, size, spool, createdAt } = rollout;
  tx.run(insert, number, token, state, target, actor, JSON.stringify(label), size, spool, createdAt);
  tx.run(deleteOld, number - KEPT_ROLLOUTS);
}

export function saveSite(tx: Transaction, { number }: Rollout, site: RolloutSite): void {
  tx.run(upsertSite, number, site.name, site.state, site.wave, site.reason, site.changedAt);
}

export function markEnded(tx: Transaction, { number }: Rollout, state: RolloutState): void {
  tx.run(updateEnded, state, number);
}

function asSite({ peer, state, wave, reason, changed_at }: RowOf<typeof selectSites>): RolloutSite {
  return { name: peer, state: state as RolloutSiteState, wave, reason, changedAt: changed_at };
}
