import { KIB, MIB } from "../../../src/base/bytes/bytes.ts";
import { throughput } from "./compared.ts";
import { BULK, BULK_COUNT } from "./pair.ts";
import type { Trial } from "./trial.ts";

const OUTSTANDING_BYTES = 4 * MIB;
const TOTAL_BYTES = 64 * MIB;
const LARGEST_IN_BATCHES = 4 * KIB;

/** One step of the sweep over sizes. A larger message has fewer outstanding, and a request of its own. */
export function sized(bytes: number, systems: Trial["systems"] = ["stowline"]): Trial {
  return throughput({
    bytes,
    count: Math.min(BULK_COUNT, TOTAL_BYTES / bytes),
    outstanding: Math.min(BULK.outstanding, OUTSTANDING_BYTES / bytes),
    way: bytes <= LARGEST_IN_BATCHES ? "batch" : "single",
  }, systems);
}
