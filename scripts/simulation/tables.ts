// All that the simulation knows of a store's tables. Everything else goes through the domain's interfaces.
import { DatabaseSync } from "node:sqlite";
import type { Box } from "../../src/health/problem.ts";
import type { Dice } from "./dice.ts";

/** Flips a bit in the sealed content of one waiting row. Returns its lane, or undefined if nothing waits. */
export function damageRow(database: string, box: Box, dice: Dice): { peer: string; channel: string } | undefined {
  using db = new DatabaseSync(database);
  const rows = db.prepare(
    `SELECT m.rowid AS key, peer, channel FROM ${box} m JOIN ${box}_lanes l ON l.id = lane WHERE status < 4 ORDER BY 1`,
  ).all() as { key: number; peer: string; channel: string }[];
  if (rows.length === 0) return undefined;
  const { key, peer, channel } = dice.pick(rows);
  const sealed = db.prepare(`SELECT sealed FROM ${box} WHERE rowid = ?`).get(key)!.sealed as Uint8Array;
  sealed[Math.floor(dice.random() * sealed.length)]! ^= 1;
  db.prepare(`UPDATE ${box} SET sealed = ? WHERE rowid = ?`).run(sealed, key);
  return { peer, channel };
}

/** How many rows each table has, whatever tables there are. */
export function countRows(database: string): Map<string, number> {
  using db = new DatabaseSync(database, { readOnly: true });
  const tables = db.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'").all() as { name: string }[];
  const counts = tables.map(({ name }) => `(SELECT count(*) FROM "${name}") AS "${name}"`);
  return new Map(Object.entries(db.prepare(`SELECT ${counts.join()}`).get() as Record<string, number>));
}
