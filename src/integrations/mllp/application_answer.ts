// With `answer = "application"`: a message goes as a request, and its sender gets what the far application said.
import { collect } from "../../base/bytes/bytes.ts";
import { hasCode } from "../../base/errors.ts";
import type { RequestResult } from "../../messages/requests/request.ts";
import type { IntegrationSetup, SourceContext, SourceMessage } from "../contract.ts";
import { acknowledge } from "./ack.ts";
import { ackCode, ackConditions } from "./ack_rules.ts";
import type { FrameContent, FrameRefusal } from "./frame_content.ts";
import { END, START } from "./framing.ts";
import { type Hl7, parseHl7 } from "./hl7.ts";
import { readAnswer } from "./receiver_answer.ts";

/** What a frame's sender is told: the far application's answers, or else this node's own ACK, with any refusal. */
export interface FrameResult {
  readonly answers?: readonly Uint8Array[];
  readonly refusal?: FrameRefusal;
}

/** A batch gets this node's ACKs. So does a sender that asks not to hear of a failure, since its message may not expire. */
export function goesAsRequest({ values }: IntegrationSetup, { parts, messages, flaw }: FrameContent): boolean {
  return values.text("answer") === "application" && !flaw && parts.length === 1 && messages.length === 1 &&
    ackCode(messages[0]!.header, "unavailable") !== undefined;
}

/** Sends one message as a request. Throws only when the source stops. */
export async function askApplication(
  setup: IntegrationSetup,
  context: SourceContext,
  header: Hl7,
  message: SourceMessage,
): Promise<FrameResult> {
  const { values } = setup;
  let result: RequestResult;
  try {
    result = await context.ask(message, values.durationMs(values.optional("ttl") ? "ttl" : "timeout"));
  } catch (error) {
    context.signal.throwIfAborted();
    return { refusal: hasCode(error, "too_large") ? "too_large" : "store_unavailable" };
  }
  if (result.kind !== "reply") {
    // A consumer that only acks has the message all the same.
    return result.kind === "no_reply" ? {} : { refusal: result.kind === "timeout" ? "no_answer" : "refused" };
  }
  using reply = result;
  if (reply.size > values.bytes("max_bytes")) return { refusal: "answer_too_large" };
  const answer = unframed(await collect(reply.chunks));
  if (!parseHl7(answer)) {
    if (answer.length > 0) setup.leaveOut("answer_not_hl7");
    return {};
  }
  const commit = wantsCommitBefore(header, answer) && acknowledge(header, "stored", "", setup.host.clock.wallMs());
  return { answers: commit ? [commit, answer] : [answer] };
}

/** In enhanced mode, a sender that asks for both acknowledgments reads two frames. */
function wantsCommitBefore(header: Hl7, answer: Uint8Array): boolean {
  const { code = "AA", isAccepted = true } = readAnswer(answer) ?? {};
  const { application } = ackConditions(header);
  const wantsAnswer = application === "AL" || application === (isAccepted ? "SU" : "ER");
  return wantsAnswer && code.startsWith("A") && ackCode(header, "stored") === "CA";
}

/** A consumer may have put its answer in a frame already. */
function unframed(bytes: Uint8Array): Uint8Array {
  const isFramed = bytes[0] === START[0] && END.every((byte, index) => bytes.at(index - END.length) === byte);
  return isFramed ? bytes.subarray(START.length, -END.length) : bytes;
}
