import { KIB, NO_BYTES, utf8 } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import type { NewMessage, SendReceipt } from "../../messages/outbox/outbox.ts";
import type { ApiDeps } from "./deps.ts";
import { actorOf, type LongRequest } from "./access_control.ts";
import { atLine, LineReader } from "./lines.ts";
import { LineMessages, MESSAGE_OVERHEAD_BYTES } from "./line_messages.ts";
import type { Caller } from "../server/handler.ts";
import { toProblem } from "../server/responses.ts";
import { receiptText } from "./views.ts";

const NO_LIMIT = { maxBytes: Infinity, advice: "" };
// A stream may be idle between lines, and within a short one. A long one holds memory that others may need.
const MAX_IDLE_BYTES = 64 * KIB;

/**
 * JSON Lines in, one receipt a line out, each after its fsync. The first line that cannot be stored ends the stream with
 * a problem in place of its receipt, and no later line is stored, so the order holds.
 */
export function streamReceipts(
  { body, memory }: Caller,
  longRequest: LongRequest,
  deps: ApiDeps,
): ReadableStream<Uint8Array> {
  const lines = new LineReader(deps.limits.max_line_bytes);
  using undo = new DisposableStack();
  undo.use(longRequest);
  const mayIdle = (): boolean => lines.heldBytes <= MAX_IDLE_BYTES;
  const chunks = body.chunks(NO_LIMIT, { signal: longRequest.signal, mayIdle });
  const open = undo.move();

  /** Without a chunk, the stream has ended. */
  async function* answersTo(chunk: Uint8Array | undefined): AsyncGenerator<Uint8Array> {
    const peer = longRequest.recheck();
    if (longRequest.signal.aborted) {
      throw new StowlineError("unavailable", "The node is stopping, or this peer changed. Connect again.");
    }
    const parser = new LineMessages(peer, deps);
    const group: NumberedMessage[] = [];
    try {
      for (const line of lines.read(chunk)) group.push({ line: line.number, message: parser.parse(line) });
    } finally {
      // The lines before a bad one are good.
      await memory.take(group.length * MESSAGE_OVERHEAD_BYTES, body.comingBytes);
      yield* store(group, actorOf(peer), deps);
    }
    memory.release(lines.heldBytes);
  }

  async function* answers(): AsyncGenerator<Uint8Array> {
    using _open = open;
    try {
      // So that the headers leave before the first line has come.
      yield NO_BYTES;
      for (let next = await chunks.next().catch(cutOff); !next.done; next = await chunks.next().catch(cutOff)) {
        yield* answersTo(next.value);
      }
      yield* answersTo(undefined);
    } catch (error) {
      yield utf8(`${JSON.stringify(toProblem(error, deps.log))}\n`);
    }
  }
  return ReadableStream.from(answers());
}

interface NumberedMessage {
  readonly line: number;
  readonly message: NewMessage;
}

/** Stores lines as one commit, and yields their receipts. If that fails, one by one, to find the line at fault. */
async function* store(group: readonly NumberedMessage[], sender: string, deps: ApiDeps): AsyncGenerator<Uint8Array> {
  if (group.length === 0) return;
  let receipts: SendReceipt[];
  try {
    receipts = await deps.outbox.send(sender, group.map(({ message }) => message));
  } catch (error) {
    if (group.length === 1) throw atLine(group[0]!.line, error);
    for (const one of group) yield* store([one], sender, deps);
    return;
  }
  yield utf8(receipts.map((receipt) => `${receiptText(receipt)}\n`).join(""));
}

/** The body's own errors say that nothing was stored, which is not so for a stream. */
function cutOff(error: unknown): never {
  const code = error instanceof StowlineError ? error.code : "invalid_request";
  const cause = code === "timeout" ? "stalled within a long line (limits.body_timeout)" : "was cut off";
  throw new StowlineError(code, `The stream ${cause}. Send again the lines that have no receipt.`, { cause: error });
}
