// What a tunnel has carried today and this month, by the UTC calendar.

/** Bytes over some time. */
export interface TrafficCounts {
  /** On TCP, with HTTP and TLS. */
  readonly sent: number;
  readonly received: number;
  /** The frames with messages, in both directions: before compression, and as they travelled. */
  readonly unpacked: number;
  readonly packed: number;
}

/** The counts of one day and of its month. */
export interface Traffic {
  /** As YYYY-MM-DD. */
  readonly day: string;
  readonly today: TrafficCounts;
  readonly month: TrafficCounts;
}

export const NO_TRAFFIC: TrafficCounts = { sent: 0, received: 0, unpacked: 0, packed: 0 };
const MONTH_LENGTH = "YYYY-MM".length;
const DAY_LENGTH = "YYYY-MM-DD".length;

/** The traffic as it stands at this time, with `more` added. A day or a month that has ended starts from zero. */
export function trafficAt(traffic: Traffic | null, wallMs: number, more: TrafficCounts = NO_TRAFFIC): Traffic {
  const day = new Date(wallMs).toISOString().slice(0, DAY_LENGTH);
  const today = traffic?.day === day ? traffic.today : NO_TRAFFIC;
  const month = traffic?.day.startsWith(day.slice(0, MONTH_LENGTH)) ? traffic.month : NO_TRAFFIC;
  return { day, today: addCounts(today, more), month: addCounts(month, more) };
}

/** The first counts plus the second, or with a `sign` of -1, minus them. */
export function addCounts(first: TrafficCounts, second: TrafficCounts, sign: 1 | -1 = 1): TrafficCounts {
  return {
    sent: first.sent + sign * second.sent,
    received: first.received + sign * second.received,
    unpacked: first.unpacked + sign * second.unpacked,
    packed: first.packed + sign * second.packed,
  };
}
