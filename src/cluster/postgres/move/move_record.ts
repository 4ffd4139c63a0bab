import { StowlineError } from "../../../base/errors.ts";
import type { Reader } from "../../../store/sql.ts";
import { postgresSql } from "../dialect.ts";

/** The move that is under way, or the last one. */
export const selectMove = postgresSql("SELECT fingerprint, copied, finished FROM move", [], {
  fingerprint: "text",
  copied: "int",
  finished: "int",
});
export const markFinished = postgresSql("UPDATE move SET finished = 1", []);

/** Throws while the cluster holds only a part of a store. */
export function requireNoMove(reader: Reader): void {
  if (reader.get(selectMove)?.finished !== 0) return;
  const advice = "Wait for `stowline cluster move` to end, or run it again where it was started.";
  throw new StowlineError("conflict", `A move into this cluster is not finished. ${advice}`);
}
