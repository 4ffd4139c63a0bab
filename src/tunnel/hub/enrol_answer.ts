import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { messageOf, StowlineError } from "../../base/errors.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { SiteApplication } from "../../peers/fleet_enrolment.ts";
import { GRPC, type Transport } from "../transport.ts";
import { EnrolAnswerSchema, EnrolRequestSchema } from "../wire/tunnel_pb.ts";

const MAX_WAIT_MS = 30_000;
const MAX_REQUEST_BYTES = 2048;

/** What a site needs beside its own token. */
export interface EnrolledSite {
  readonly peerId: string;
  readonly bundleKey: Uint8Array;
}

/** Reads a site's one request, answers it, and ends the stream. `enrol` throws to refuse. */
export function answerEnrolment(
  transport: Transport,
  clock: Clock,
  enrol: (site: SiteApplication) => Promise<EnrolledSite>,
): void {
  let isAsked = false;
  let isOpen = true;
  const close = (): void => {
    isOpen = false;
    cancel();
    transport.close({ code: GRPC.ok, message: "" });
  };
  const cancel = clock.after(MAX_WAIT_MS, close);
  const answer = async (frame: Uint8Array): Promise<void> => {
    const outcome = await Promise.try(() => enrol(readRequest(frame))).catch((error) => ({
      refusal: refusalFor(error),
    }));
    if (isOpen) transport.send(toBinary(EnrolAnswerSchema, create(EnrolAnswerSchema, outcome)));
    close();
  };
  transport.start({
    heard: () => {},
    frame: (frame) => {
      if (!isAsked) void answer(frame);
      isAsked = true;
    },
    unreadable: close,
    ended: close,
  });
}

function readRequest(frame: Uint8Array): SiteApplication {
  if (frame.length > MAX_REQUEST_BYTES) throw new Error("The request is too long.");
  return fromBinary(EnrolRequestSchema, frame);
}

function refusalFor(error: unknown): string {
  return error instanceof StowlineError ? messageOf(error) : "The hub could not read the request, or store the peer.";
}
