import { Buffer } from "node:buffer";
import { Throttle } from "../../base/time/throttle.ts";
import type { IntegrationSetup, SourceContext } from "../contract.ts";
import type { FrameResult } from "./application_answer.ts";
import type { ByteStream } from "./byte_stream.ts";
import { FrameBudget } from "./frame_budget.ts";
import { answerFrame, type FrameContent, readFrame, REFUSALS } from "./frame_content.ts";
import { MllpFrameReader, settlesWithin } from "./frame_reader.ts";
import { COMMIT_BYTES, frame, readCommitBlock } from "./framing.ts";
import { FrameIntake } from "./intake.ts";

const WARNINGS_PER_MINUTE = 5;
const LOSSES = {
  outside_frame:
    "dropped bytes outside an MLLP frame: check that the sender uses MLLP, with TLS only if it is set here",
  unfinished_frame: "dropped an MLLP frame that its sender did not finish",
};

interface Sender {
  readonly address: string;
  readonly stream: ByteStream;
  readonly reader: MllpFrameReader;
  /** It has hung up or does not read its answers. What it wrote is stored all the same. */
  isDeaf: boolean;
  /** With commit blocks: the answer that it may ask for once more. */
  lastAnswer?: Uint8Array;
}

/** A source's open connections, whichever side has dialled: it stores what they send, and answers. */
export class MllpSenders {
  /** The one that has been silent for longest comes first. */
  readonly #open = new Set<Sender>();
  readonly #serving = new Set<Promise<void>>();
  readonly #budget = new FrameBudget();
  readonly #intake: FrameIntake;
  readonly #warnings: Throttle;

  constructor(private readonly setup: IntegrationSetup, private readonly context: SourceContext) {
    this.#intake = new FrameIntake(setup, context);
    this.#warnings = new Throttle(setup.host.clock, WARNINGS_PER_MINUTE);
  }

  /** Devices open a new connection and forget the old one, which must not lock them out in the end. */
  async makeRoom(): Promise<void> {
    while (this.#serving.size >= this.setup.values.number("max_connections")) {
      const [quietest] = this.#open;
      if (quietest) {
        this.leaveOut(
          "connection_limit",
          "closed the most silent MLLP sender: raise max_connections",
          quietest.address,
        );
        this.#close(quietest);
      }
      await Promise.race(this.#serving);
    }
  }

  /** Serves a connection until it ends. That is no failure: a sender sends again what was not acknowledged. */
  serve(stream: ByteStream, address: string): Promise<void> {
    const { values, host: { clock } } = this.setup;
    const reader = new MllpFrameReader(stream, {
      clock,
      maxBytes: values.bytes("max_bytes"),
      timeoutMs: values.durationMs("timeout"),
      budget: this.#budget,
      onLoss: (loss) => this.leaveOut(loss, LOSSES[loss], address),
      onBytes: () => {
        if (this.#open.delete(sender)) this.#open.add(sender);
      },
    });
    const sender: Sender = { address, stream, reader, isDeaf: false };
    const serving = this.#takeAll(sender).finally(() => {
      this.#close(sender);
      this.#serving.delete(serving);
    });
    this.#open.add(sender);
    this.#serving.add(serving);
    return serving;
  }

  /** Closes every connection, and waits for the commits that have begun. */
  async closeAll(): Promise<void> {
    for (const sender of this.#open) this.#close(sender);
    await Promise.all(this.#serving);
  }

  /** Counts what is turned away, and logs the first few of each minute. */
  leaveOut(cause: string, warning: string, address: string): void {
    this.setup.leaveOut(cause);
    if (this.#warnings.fail(`${cause} ${address}`) > WARNINGS_PER_MINUTE) return;
    this.setup.host.log.warn(warning, { integration: this.setup.name, address });
  }

  #close(sender: Sender): void {
    this.#open.delete(sender);
    sender.reader.close();
  }

  async #takeAll(sender: Sender): Promise<void> {
    const { signal } = this.context;
    try {
      // A call for each turn, so that no frame is kept while the connection is idle.
      while (!signal.aborted && await this.#takeNext(sender));
    } catch (error) {
      if (!signal.aborted) this.leaveOut("internal_error", `closed an MLLP connection: ${error}`, sender.address);
    }
  }

  /** Reads nothing more while it stores, and stores together what has come meanwhile. False at the end. */
  async #takeNext(sender: Sender): Promise<boolean> {
    const frames = await sender.reader.read();
    if (sender.lastAnswer && frames.some((each) => readCommitBlock(each) === "refused")) {
      await this.#send(sender, [sender.lastAnswer]);
      sender.lastAnswer = undefined;
    }
    // A commit block is itself an answer, and gets none.
    const contents = frames.filter((each) => !readCommitBlock(each)).map(readFrame);
    for (const run of this.#intake.runsOf(contents)) {
      const results = await this.#intake.store(run);
      await this.#send(sender, run.flatMap((content, index) => this.#answers(sender, content, results[index]!)));
    }
    return frames.length > 0;
  }

  #answers(sender: Sender, content: FrameContent, { refusal, answers: given }: FrameResult): readonly Uint8Array[] {
    if (refusal) this.leaveOut(refusal, `refused an MLLP frame: ${REFUSALS[refusal]}`, sender.address);
    const answer = given?.at(-1) ?? answerFrame(content, refusal, this.setup.host.clock.wallMs());
    const answers = given ?? (answer ? [answer] : []);
    if (!this.setup.values.flag("commit_blocks")) return answers;
    // A refusing block means "send it again". What can never be stored is refused by its ACK, if it asks for one.
    const isRefusedByBlock = refusal === "store_unavailable" || (refusal && !answer);
    sender.lastAnswer = isRefusedByBlock ? undefined : answer;
    if (isRefusedByBlock) return [Uint8Array.of(COMMIT_BYTES.refused)];
    return [Uint8Array.of(COMMIT_BYTES.accepted), ...answers];
  }

  async #send(sender: Sender, answers: readonly Uint8Array[]): Promise<void> {
    if (sender.isDeaf || answers.length === 0) return;
    const { values, host: { clock } } = this.setup;
    sender.isDeaf = true;
    const writing = sender.stream.write(Buffer.concat(answers.map(frame))).then((isWritten) => {
      sender.isDeaf = !isWritten;
    });
    if (await settlesWithin(writing, values.durationMs("timeout"), clock)) return;
    this.leaveOut(
      "answers_not_read",
      "an MLLP sender does not read its ACKs, and gets none until it does",
      sender.address,
    );
  }
}
