import { create, toBinary } from "@bufbuild/protobuf";
import type { Dialled } from "../../net/dial.ts";
import { PROBE_HEADER, TIME_HEADER } from "../grpc/transport.ts";
import { GRPC, type StreamEnd } from "../transport.ts";
import { AgentMessageEnvelopeSchema } from "../wire/tunnel_pb.ts";
import { isProxied, openStream, type StreamOptions } from "./dial.ts";

/** What a trial login found. */
export interface Probe {
  /** Why the login failed. Absent if it was accepted. */
  readonly refusal?: StreamEnd;
  /** The hub's clock, if it is a Stowline. */
  readonly hubTimeMs?: number;
  /** Whether the answer came through an HTTP proxy. */
  readonly isProxied?: boolean;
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
        isProxied: isProxied(headers),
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
