import { MIB } from "../../base/bytes/bytes.ts";
import { type Cancel, every } from "../../base/time/clock.ts";
import type { Database } from "../../store/database.ts";
import type { Pipeline } from "./connection/pipeline.ts";
import type { VacuumReason } from "./connection/protocol.ts";

const LOOK_EVERY_MS = 5000;
const BUSY_COMMITS = 50;
// A file never shrinks under load, so this and not the rate has to decide how large it gets.
const FLOOD_BYTES = 4 * MIB;

/** While this process is busy it keeps the queues' files from growing, and once it is quiet it lets them shrink. */
export function scheduleVacuums(
  { writer, clock }: Pick<Database, "writer" | "clock">,
  writing: Pick<Pipeline, "sentBytes">,
  vacuum: (reason: VacuumReason) => void,
): Cancel {
  let commits = 0;
  let isQuiet = true;
  let mayShrink = false;
  let floodBytes = FLOOD_BYTES;
  const start = (reason: VacuumReason): void => {
    vacuum(reason);
    mayShrink = reason !== "quiet";
    commits = 0;
  };
  writer.committed.add(() => {
    commits++;
    isQuiet = false;
    if (writing.sentBytes < floodBytes) return;
    floodBytes = writing.sentBytes + FLOOD_BYTES;
    start("flood");
  });
  return every(clock, LOOK_EVERY_MS, () => {
    if (commits >= BUSY_COMMITS) start("busy");
    else if (isQuiet && mayShrink) start("quiet");
    isQuiet = true;
  });
}
