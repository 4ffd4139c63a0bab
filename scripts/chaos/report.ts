import { COUNTS, FAILURES, sum, type Tally } from "./reconcile.ts";
import { FAULT_KINDS, type FaultKind } from "./schedule.ts";
import { textTable } from "../harness/table.ts";

/** `in_flight` counts those that fired while an accepted message had yet to reach its consumer. */
export type FaultCounts = Record<FaultKind, { planned: number; fired: number; in_flight: number }>;

export interface LaneResult extends Tally {
  readonly name: string;
  readonly large: number;
  readonly resends: number;
}

export interface Outcome {
  readonly seed: number;
  /** What carried the tunnel at the end, as the agent says. */
  readonly transport: string | null;
  readonly faults: FaultCounts;
  readonly lanes: readonly LaneResult[];
  /** What went wrong beside the counts. */
  readonly problems: readonly string[];
}

export function noFaults(): FaultCounts {
  return Object.fromEntries(FAULT_KINDS.map((kind) => [kind, { planned: 0, fired: 0, in_flight: 0 }])) as FaultCounts;
}

/** Empty only if the promises held, and the run really tried them. */
export function failuresOf({ faults, lanes, problems }: Outcome): string[] {
  const total = sum(lanes);
  return [
    ...problems,
    ...FAILURES.filter((name) => total[name] > 0).map((name) => `Messages ${words(name)}: ${total[name]}.`),
    ...FAULT_KINDS.flatMap((kind) => {
      if (faults[kind].fired === 0) return [`The fault ${kind} never fired.`];
      return faults[kind].in_flight === 0 ? [`The fault ${kind} never met a message in flight.`] : [];
    }),
    ...lanes.filter((lane) => lane.accepted === 0).map((lane) => `Lane ${lane.name} carried nothing.`),
  ];
}

export function describe({ seed, transport, faults, lanes }: Outcome): string {
  const total = sum(lanes);
  const all = (name: "large" | "resends"): number => lanes.reduce((count, lane) => count + lane[name], 0);
  const fired = FAULT_KINDS.reduce((count, kind) => count + faults[kind].fired, 0);
  return [
    textTable([
      ["fault", "planned", "fired", "with messages in flight"],
      ...FAULT_KINDS.map((kind) => [kind, faults[kind].planned, faults[kind].fired, faults[kind].in_flight]),
    ]),
    textTable([
      ["sender/channel", ...COUNTS.map(words)],
      ...[...lanes, { name: "all", ...total }].map((lane) => [lane.name, ...COUNTS.map((name) => lane[name])]),
    ]),
    `"Handed again" is a message whose ack a kill cut off; the inbox held it once.\n` +
    `Seed ${seed}, over ${transport}: ${fired} faults, ${total.accepted} messages (${all("large")} large), ` +
    `${
      all("resends")
    } sends retried. ${total.lost} lost, ${total.repeated} repeated, ${total.out_of_order} out of order.`,
  ].join("\n\n");
}

function words(name: string): string {
  return name.replaceAll("_", " ");
}
