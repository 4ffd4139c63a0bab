// How hubs that share a store agree on which of them sends to an agent.

/** Where a stream comes from. */
export interface StreamOrigin {
  /** The agent's process, if it names one. */
  readonly instance: string | undefined;
  readonly host: string;
}

/** This hub's streams of one agent, as the other hubs may call on them. */
export interface TunnelHolder {
  /** Calls back as soon as one of the streams shows that it is alive. */
  probe(answered: () => void): void;
  /** Ends the streams, since the agent has moved to another hub. */
  letGo(): void;
  /** Called when `maySend` or `otherHosts` may have changed. */
  review(): void;
}

/** One agent's tunnel among the hubs. */
export interface SharedTunnel {
  /** True while no other hub has an older stream that may be alive. */
  readonly maySend: boolean;
  /** Where the live streams at other hubs come from. */
  readonly otherHosts: readonly string[];
  /** Tells the other hubs of a new stream. Those that have one must show that it is alive. */
  announce(origin: StreamOrigin): void;
  close(): void;
}

export interface OtherHubs {
  share(peerId: string, holder: TunnelHolder): SharedTunnel;
}
