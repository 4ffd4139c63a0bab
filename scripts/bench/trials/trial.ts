import type { CountingRelay } from "../../harness/counting_relay.ts";
import type { Yard } from "../../harness/yard.ts";
import type { System } from "../load/driver.ts";
import type { Profiler } from "../profiler.ts";
import type { NodeTemplates } from "../rigs/stowline.ts";

/** Units end the names. */
export type Metrics = Record<string, number>;

export interface Setting {
  /** This run's own. */
  readonly yard: Yard;
  readonly system: System;
  /** The bundled load generator. */
  readonly generator: string;
  /** Absent if Stowline is not among the systems. */
  readonly templates?: NodeTemplates;
  /** A NATS server that knows `sync_interval`. */
  readonly syncingNats?: string;
  /** What the edge reaches the hub through. */
  readonly relay?: CountingRelay;
  readonly profiler?: Profiler;
  /** A full-size count, brought to `--scale`. */
  scaled(count: number, least?: number): number;
}

/** One measurement, on servers of its own. It throws unless every message is accounted for. */
export interface Trial {
  readonly systems: readonly System[];
  /** It takes no speed, so all its runs can share the same seconds. */
  readonly untimed?: boolean;
  /** It takes minutes, so it is run only once, and may take this long. */
  readonly longRunMs?: number;
  /** It runs Stowline's code in this process, and starts no node. */
  readonly inProcess?: boolean;
  run(setting: Setting): Promise<Metrics>;
}
