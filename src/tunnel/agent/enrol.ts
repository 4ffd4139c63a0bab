// How an agent trades a fleet token for credentials of its own. It is loaded only until that is done.
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { checkName, isName } from "../../base/text/names.ts";
import { messageOf } from "../../base/errors.ts";
import { sleep } from "../../base/time/clock.ts";
import type { TransportName } from "../../peers/links.ts";
import { NOT_ENROLLING, type OwnPeer } from "../../peers/own_peer.ts";
import { generateToken } from "../../peers/peer.ts";
import { ENROL_HEADER } from "../grpc/transport.ts";
import { GRPC, type StreamEnd, type Transport } from "../transport.ts";
import { type EnrolAnswer, EnrolAnswerSchema, EnrolRequestSchema } from "../wire/tunnel_pb.ts";
import { explainEnding, type HubRoute } from "./dial.ts";
import { openStream } from "./open_stream.ts";
import { probeHub } from "./probe.ts";

const MAX_ANSWER_BYTES = 4096;
const MAX_REFUSAL_LENGTH = 700;
const BUNDLE_KEY_BYTES = 32;
const UNREADABLE = { message: "The server's answer to the fleet token cannot be read. Check tunnel.url." };

/** Why an agent did not enrol. */
export interface EnrolFailure {
  readonly error: string;
  /** The transport did not get through, and the other one may. */
  readonly isBlocked?: boolean;
}

type EnrolRoute = HubRoute & { readonly transport: TransportName };

/** Enrols under this name, unless the hub still accepts the credentials that the agent has. Throws what `dial` throws. */
export async function enrolAtHub(self: OwnPeer, name: string, route: EnrolRoute): Promise<EnrolFailure | undefined> {
  if (route.credentials.token) {
    const { refusal } = await probeHub(route);
    if (!refusal) return void await self.update("join", "node", (now) => ({ ...now, ...NOT_ENROLLING }));
    if (refusal.code !== GRPC.unauthenticated) return failureOf(refusal);
  }
  try {
    checkName("peer", name);
  } catch (error) {
    return { error: `This agent cannot enrol. ${messageOf(error)} Set tunnel.name.` };
  }
  const { fleetToken } = self.get();
  const outcome = Promise.withResolvers<EnrolAnswer | StreamEnd>();
  const { transport } = await openStream({
    ...route,
    credentials: { ...route.credentials, token: fleetToken },
    instance: "enrol",
    maxFrameBytes: MAX_ANSWER_BYTES,
    headers: { [ENROL_HEADER]: "1" },
    onResponse: () => {},
  });
  const done = new AbortController();
  try {
    awaitAnswer(transport, outcome.resolve);
    const token = await ownToken(self);
    transport.send(toBinary(EnrolRequestSchema, create(EnrolRequestSchema, { name, token })));
    void sleep(route.clock, route.timeoutMs, AbortSignal.any([done.signal, route.signal ?? done.signal]))
      .then(() => outcome.resolve({ message: "The hub did not answer. A proxy on the way may hold the stream back." }));
    const answer = await outcome.promise;
    if ("message" in answer) return failureOf(answer);
    const { peerId: id, bundleKey, refusal } = answer;
    if (refusal) return { error: `The hub refused to enrol this agent. ${refusal.slice(0, MAX_REFUSAL_LENGTH)}` };
    if (!isName(id) || bundleKey.length !== BUNDLE_KEY_BYTES) return failureOf(UNREADABLE);
    const enrolled = { id, token, bundleKey: bundleKey.toHex(), ...NOT_ENROLLING };
    // Unless `stowline join` has come between.
    await self.update("enrol", "node", (now) => now.fleetToken === fleetToken ? { ...now, ...enrolled } : now);
  } finally {
    done.abort();
    transport.close({ code: GRPC.ok, message: "" });
  }
}

function awaitAnswer(transport: Transport, resolve: (outcome: EnrolAnswer | StreamEnd) => void): void {
  const frame = (bytes: Uint8Array): void => {
    try {
      resolve(fromBinary(EnrolAnswerSchema, bytes));
    } catch {
      resolve(UNREADABLE);
    }
  };
  transport.start({ heard: () => {}, frame, unreadable: () => resolve(UNREADABLE), ended: resolve });
}

/**
 * The token that the agent will log in with. It is on disk before the hub hears of it, and is not drawn until a hub has
 * been reached, so that the copies of an image which never reached one do not share it.
 */
async function ownToken(self: OwnPeer): Promise<string> {
  const known = self.get().newToken;
  if (known) return known;
  const newToken = generateToken();
  await self.update("enrol_start", "node", (now) => ({ ...now, newToken }));
  return newToken;
}

function failureOf(ending: StreamEnd): EnrolFailure {
  if (ending.code !== GRPC.unauthenticated) {
    return { error: explainEnding(ending), isBlocked: ending.code === undefined };
  }
  return {
    error:
      "The hub does not know this agent's fleet token. It may be from another hub, or newer than the backup that " +
      "the hub was restored from. Make one with `stowline fleet token` on the hub. Then put it in tunnel.join_file " +
      "here, or give it to `stowline join`.",
  };
}
