/** The peer, the channel, how many messages await an answer, and the last one's sequence. */
export type InFlightReport = readonly [string, string, number, number];

/** What is in flight. It is never written: a hub knows its own, and asks the others for theirs. */
export class ClusterInFlight {
  readonly #own = new Map<string, InFlightReport>();
  #others = new Map<string, InFlightReport>();

  /** Records how many of a lane's messages this hub has in flight, and the last one's sequence. */
  note(peer: string, channel: string, count: number, through: number): void {
    if (count > 0) this.#own.set(`${peer}/${channel}`, [peer, channel, count, through]);
    else this.#own.delete(`${peer}/${channel}`);
  }

  /** What a lane has in flight, at this hub or another. */
  of(peer: string, channel: string): { count: number; through: number } {
    const key = `${peer}/${channel}`;
    const [, , count = 0, through = 0] = this.#own.get(key) ?? this.#others.get(key) ?? [];
    return { count, through };
  }

  /** This hub's reports, for the other hubs. */
  own(limit: number): InFlightReport[] {
    return this.#own.values().take(limit).toArray();
  }

  /** Replaces what the other hubs have reported. */
  setOthers(rows: readonly InFlightReport[]): void {
    this.#others = new Map(rows.map((row) => [`${row[0]}/${row[1]}`, row]));
  }
}
