import type { IncomingHttpHeaders } from "node:http";
import type { Socket } from "node:net";
import type { Clock } from "../../base/time/clock.ts";
import type { TransportName } from "../../peers/links.ts";
import { bearerToken } from "../../peers/peer.ts";
import { ENROL_HEADER, INSTANCE_HEADER, PROBE_HEADER } from "../grpc/transport.ts";
import type { StreamEnd, Transport } from "../transport.ts";
import type { LoginDeadline } from "./login_deadline.ts";

/** Who is at the other end of a connection, as far as TCP, a load balancer and TLS tell. */
export interface ConnectedClient {
  readonly host: string;
  /** The fingerprint of its certificate, if it presented one. */
  readonly fingerprint: string | undefined;
}

/** A connection whose TLS, if it has any, is complete. */
export interface ClientConnection {
  readonly socket: Socket;
  readonly client: ConnectedClient;
  readonly deadline: LoginDeadline;
}

/** What a request's headers say, over either transport. */
export interface RequestLogin {
  readonly token: string | undefined;
  /** See `INSTANCE_HEADER`. */
  readonly instance: string | undefined;
  /** It only wants to know whether its login would be accepted, and whether a stream gets through. */
  readonly isProbe: boolean;
  /** Its token is a fleet token, which it wants to trade. */
  readonly isEnrolment: boolean;
}

/** An agent's request to open the tunnel. It is answered in the same turn of the event loop. */
export interface TunnelRequest extends ConnectedClient, RequestLogin {
  readonly transport: TransportName;
  /** Answers with a status, and opens no tunnel. */
  refuse(ending: StreamEnd): void;
  accept(): Transport;
}

/** Where the server of a transport hands its requests, and the largest frame that it reads. */
export interface TunnelServerOptions {
  readonly maxFrameBytes: number;
  readonly clock: Clock;
  onRequest(request: TunnelRequest): void;
}

/** Reads the login from a request's headers. */
export function loginIn(headers: IncomingHttpHeaders): RequestLogin {
  return {
    token: bearerToken(headers.authorization),
    instance: headers[INSTANCE_HEADER]?.toString(),
    isProbe: PROBE_HEADER in headers,
    isEnrolment: ENROL_HEADER in headers,
  };
}
