import { connect, type IncomingHttpHeaders } from "node:http2";
import { create, toBinary } from "@bufbuild/protobuf";
import { addressOfUrl } from "../../base/text/address.ts";
import type { Clock } from "../../base/time/clock.ts";
import { VERSION } from "../../base/version.ts";
import type { Trust } from "../../net/tls/certificate_guard.ts";
import { dial, type Dialled } from "../../net/dial.ts";
import { withoutGoaway } from "../grpc/goaway_filter.ts";
import {
  GRPC_HEADERS,
  GrpcTransport,
  HTTP2_SETTINGS,
  INSTANCE_HEADER,
  OPEN_PATH,
  prepareSession,
  PROBE_HEADER,
  statusIn,
  TIME_HEADER,
} from "../grpc/transport.ts";
import { GRPC, type StreamEnd } from "../transport.ts";
import { AgentMessageEnvelopeSchema } from "../wire/tunnel_pb.ts";

/** Read again for every dial, so that none of it needs a restart. */
export interface AgentCredentials {
  readonly token?: string;
  /** Any one of them suffices. */
  readonly trust: readonly Trust[];
  readonly certPem?: string;
  readonly keyPem?: string;
}

export interface StreamOptions {
  readonly url: URL;
  readonly proxy: URL | undefined;
  readonly credentials: AgentCredentials;
  /** See `INSTANCE_HEADER`. */
  readonly instance: string;
  readonly maxFrameBytes: number;
  readonly timeoutMs: number;
  readonly clock: Clock;
  readonly signal?: AbortSignal;
  readonly headers?: Readonly<Record<string, string>>;
  /** `ending` is absent if the hub has accepted the login and keeps the stream open. */
  onResponse(headers: IncomingHttpHeaders, ending?: StreamEnd): void;
}

/** Dials the hub and opens the stream. The token is sent only after the hub's certificate has passed the guard. */
export async function openStream(
  options: StreamOptions,
): Promise<{ transport: GrpcTransport; certificate: Dialled["certificate"] }> {
  const { url, proxy, timeoutMs, signal, credentials: { token, ...identity } } = options;
  const tls = url.protocol === "https:" ? { ...identity, alpn: ["h2"] } : undefined;
  const { socket, certificate } = await dial({ ...addressOfUrl(url), tls, proxy, timeoutMs, signal });
  try {
    const session = connect(url.origin, {
      createConnection: () => withoutGoaway(socket, "client"),
      settings: HTTP2_SETTINGS,
    });
    prepareSession(session);
    const stream = session.request({
      ":method": "POST",
      ":path": url.pathname.replace(/\/$/, "") + OPEN_PATH,
      ...GRPC_HEADERS,
      te: "trailers",
      "user-agent": `stowline/${VERSION}`,
      [INSTANCE_HEADER]: options.instance,
      ...options.headers,
      ...token ? { authorization: `Bearer ${token}` } : {},
    });
    const transport = new GrpcTransport({ ...options, stream, socket, release: () => socket.destroy() });
    stream.once("trailers", (trailers: IncomingHttpHeaders) => transport.ending = statusIn(trailers));
    stream.once("response", (headers) => {
      const refusal = statusIn(headers) ?? notGrpc(headers);
      options.onResponse(headers, refusal);
      if (refusal) transport.fail(refusal);
    });
    return { transport, certificate };
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

export interface Probe {
  /** Absent if the login was accepted. */
  readonly refusal?: StreamEnd;
  /** The hub's calendar, if it is a Stowline. */
  readonly hubTimeMs?: number;
  readonly certificate: Dialled["certificate"];
}

/** Tries the login, and leaves at once. It sends no message and accepts none. Throws what `dial` throws. */
export async function probeHub(
  options: Omit<StreamOptions, "instance" | "maxFrameBytes" | "onResponse">,
): Promise<Probe> {
  const { promise: answer, resolve } = Promise.withResolvers<Omit<Probe, "certificate">>();
  const { transport, certificate } = await openStream({
    ...options,
    instance: "probe",
    maxFrameBytes: 0,
    headers: { [PROBE_HEADER]: "1" },
    onResponse: (headers, ending) =>
      resolve({
        refusal: ending?.code === GRPC.ok ? undefined : ending,
        hubTimeMs: Number(headers[TIME_HEADER]) || undefined,
      }),
  });
  const ignore = (): void => {};
  transport.start({ heard: ignore, frame: ignore, unreadable: ignore, ended: (refusal) => resolve({ refusal }) });
  // Another implementation may send its headers only with its first frame, so it is given something to answer.
  transport.send(
    toBinary(
      AgentMessageEnvelopeSchema,
      create(AgentMessageEnvelopeSchema, { control: { case: "heartbeat", value: {} } }),
    ),
  );
  const cancel = options.clock.after(
    options.timeoutMs,
    () => resolve({ refusal: { message: "The hub did not answer the login." } }),
  );
  try {
    return { ...await answer, certificate };
  } finally {
    cancel();
    transport.close({ code: GRPC.ok, message: "" });
  }
}

function notGrpc(headers: IncomingHttpHeaders): StreamEnd | undefined {
  const status = Number(headers[":status"]);
  if (status === 200 && headers["content-type"]?.startsWith("application/grpc")) return undefined;
  return {
    message: `The server answered HTTP ${status}, not gRPC. Check tunnel.url, and the proxy in front of the hub.`,
  };
}

/** A stream's end in words for `status`, with the next step where there is one. */
export function explainEnding({ code, message }: StreamEnd): string {
  if (code === undefined) return message;
  const said = message ? `: ${message.replace(/\.$/, "")}` : "";
  if (code === GRPC.unauthenticated || code === GRPC.permissionDenied) {
    const name = code === GRPC.unauthenticated ? "UNAUTHENTICATED" : "PERMISSION_DENIED";
    return `The hub refused this agent's credentials (${name})${said}. ` +
      "Check `stowline peer list` on the hub; after `peer rotate-token`, run `stowline join` here.";
  }
  if (code === GRPC.unimplemented) return `The server there does not offer the tunnel${said}. Check tunnel.url.`;
  return `The hub ended the stream (gRPC status ${code})${said}.`;
}
