import { hasCode } from "../../base/errors.ts";
import type { IntegrationSetup, SourceContext, SourceMessage } from "../contract.ts";
import { digestOf } from "../digest.ts";
import { ackCode } from "./ack_rules.ts";
import { askApplication, type FrameResult, goesAsRequest } from "./application_answer.ts";
import type { FrameContent, FramedMessage, FrameRefusal } from "./frame_content.ts";
import { HL7_CONTENT_TYPE } from "./hl7.ts";

// Shorter than senders wait for an answer.
const PATIENCE_MS = 3000;
const MAX_FIELD_LENGTH = 200;

/** Puts the messages of frames in the outbox. */
export class FrameIntake {
  constructor(private readonly setup: IntegrationSetup, private readonly context: SourceContext) {}

  /** Cuts frames that came together into runs that can share a commit, and so a result. */
  runsOf(frames: readonly FrameContent[]): FrameContent[][] {
    const runs: FrameContent[][] = [];
    for (const frame of frames) {
      const last = runs.at(-1)?.[0];
      if (last && this.#mayShare(last) && this.#mayShare(frame) && this.#mustWait(last) === this.#mustWait(frame)) {
        runs.at(-1)!.push(frame);
      } else runs.push([frame]);
    }
    return runs;
  }

  /** Stores a run, or sends its one frame as a request, and says how each frame fared. Throws only when the source stops. */
  async store(run: readonly FrameContent[]): Promise<FrameResult[]> {
    if (goesAsRequest(this.setup, run[0]!)) {
      const message = run[0]!.messages[0]!;
      return [await askApplication(this.setup, this.context, message.header, this.#toStore(message))];
    }
    const refusal = run[0]!.flaw ?? await this.#commit(run);
    if (refusal !== "too_large" || run.length === 1) return run.map(() => ({ refusal }));
    const results: FrameResult[] = [];
    for (const frame of run) results.push({ refusal: await this.#commit([frame]) });
    return results;
  }

  #mayShare(frame: FrameContent): boolean {
    return !frame.flaw && !goesAsRequest(this.setup, frame);
  }

  async #commit(run: readonly FrameContent[]): Promise<FrameRefusal | undefined> {
    const { context } = this;
    const messages = run.flatMap((frame) => frame.messages).map((message) => this.#toStore(message));
    if (messages.length === 0) return undefined;
    const patience = new AbortController();
    const giveUp = (): void => patience.abort();
    const cancel = this.#mustWait(run[0]!) ? undefined : this.setup.host.clock.after(PATIENCE_MS, giveUp);
    context.signal.addEventListener("abort", giveUp);
    if (context.signal.aborted) giveUp();
    try {
      await context.storePatiently(messages, patience.signal);
      return undefined;
    } catch (error) {
      if (hasCode(error, "too_large")) return "too_large";
      context.signal.throwIfAborted();
      return "store_unavailable";
    } finally {
      cancel?.();
      context.signal.removeEventListener("abort", giveUp);
    }
  }

  /** A sender that would not hear of a full store can only be made to wait. */
  #mustWait({ messages }: FrameContent): boolean {
    const { values } = this.setup;
    if (values.text("when_full") === "wait") return true;
    return !values.flag("commit_blocks") && messages.some(({ header }) => !ackCode(header, "unavailable"));
  }

  #toStore({ bytes, header }: FramedMessage): SourceMessage {
    const msh = (position: number): string =>
      header.readable(header.field("MSH", position)).slice(0, MAX_FIELD_LENGTH).toWellFormed();
    return {
      payload: bytes,
      contentType: HL7_CONTENT_TYPE,
      metadata: { "hl7-application": msh(3), "hl7-facility": msh(4), "hl7-type": msh(9), "hl7-control-id": msh(10) },
      // All of it, and not its control id: devices count from 1 again when they are switched on.
      key: this.setup.values.text("repeats") === "keep" ? undefined : digestOf(bytes),
    };
  }
}
