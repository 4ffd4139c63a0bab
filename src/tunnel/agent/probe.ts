import { create, toBinary } from "@bufbuild/protobuf";
import { sleep } from "../../base/time/clock.ts";
import type { Dialled } from "../../net/dial.ts";
import { PROBE_HEADER, TIME_HEADER } from "../grpc/transport.ts";
import { GRPC, type StreamEnd } from "../transport.ts";
import { AgentMessageEnvelopeSchema } from "../wire/tunnel_pb.ts";
import { isProxied, type StreamOptions } from "./dial.ts";
import { openStream } from "./open_stream.ts";

// Shorter than a hub keeps a probe open.
const MAX_WAIT_MS = 30_000;

/** What a trial login found. */
export interface Probe {
  /** Why the login failed, or the stream did not get through. Absent if all is well. */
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
  let response: Omit<Probe, "certificate"> = {};
  const { transport, certificate } = await openStream({
    ...options,
    instance: "probe",
    maxFrameBytes: 0,
    headers: { [PROBE_HEADER]: "1" },
    onResponse: ({ headers, ending }) => {
      response = { isProxied: isProxied(headers), hubTimeMs: Number(headers[TIME_HEADER]) || undefined };
      // A Stowline that keeps the stream open answers with a frame too. A proxy may pass the headers and not that.
      if (ending || !response.hubTimeMs) {
        resolve({ ...response, refusal: ending?.code === GRPC.ok ? undefined : ending });
      }
    },
  });
  const ignore = (): void => {};
  const fail = (refusal: StreamEnd): void => resolve({ refusal });
  transport.start({ heard: () => resolve(response), frame: ignore, unreadable: ignore, ended: fail });
  // Another implementation may send its headers only with its first frame, so it is given something to answer.
  transport.send(
    toBinary(
      AgentMessageEnvelopeSchema,
      create(AgentMessageEnvelopeSchema, { control: { case: "heartbeat", value: {} } }),
    ),
  );
  const waitMs = Math.min(options.timeoutMs, MAX_WAIT_MS);
  const done = new AbortController();
  void sleep(options.clock, waitMs, AbortSignal.any([done.signal, options.signal ?? done.signal]))
    .then(() => fail({ message: "The hub did not answer the login. A proxy on the way may hold the stream back." }));
  try {
    return { ...await answer, certificate };
  } finally {
    done.abort();
    transport.close({ code: GRPC.ok, message: "" });
  }
}
