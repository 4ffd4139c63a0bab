import type { StreamEnd, Transport } from "../transport.ts";

/** Who is at the other end of a connection, as far as TCP and TLS tell. */
export interface ConnectedClient {
  readonly host: string;
  /** The fingerprint of its certificate, if it presented one. */
  readonly fingerprint: string | undefined;
}

/** An agent's request to open the tunnel. */
export interface TunnelRequest extends ConnectedClient {
  readonly token: string | undefined;
  /** See `INSTANCE_HEADER`. */
  readonly instance: string | undefined;
  /** It only wants to know whether its login would be accepted. */
  readonly isProbe: boolean;
  /** Answers with a status, and opens no tunnel. */
  refuse(ending: StreamEnd): void;
  accept(): Transport;
}
