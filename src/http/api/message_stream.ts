import { NO_BYTES, utf8 } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import type { NewMessage, SendReceipt } from "../../messages/outbox/outbox.ts";
import type { ApiDeps } from "./deps.ts";
import { actorOf, type LongRequest } from "./access_control.ts";
import { atLine, LineReader } from "./lines.ts";
import { messageFromLine } from "./message_input.ts";
import { invalid, toProblem } from "../server/responses.ts";
import { receiptText } from "./views.ts";

/**
 * JSON Lines in, one receipt a line out, each after its fsync. The first line that cannot be stored ends the stream with
 * a problem in place of its receipt, and no later line is stored, so the order holds.
 */
export function streamReceipts(request: Request, longRequest: LongRequest, deps: ApiDeps): ReadableStream<Uint8Array> {
  const body = request.body?.getReader();
  const stopReading = (): void => void body?.cancel().catch(() => {});
  longRequest.signal.addEventListener("abort", stopReading);

  async function* answers(): AsyncGenerator<Uint8Array> {
    using _longRequest = longRequest;
    const lines = new LineReader(deps.limits.max_line_bytes);
    try {
      // So that the headers leave before the first line has come.
      yield NO_BYTES;
      for (let done = false; !done;) {
        const read = longRequest.signal.aborted ? undefined : await body?.read().catch(cutOff);
        const peer = longRequest.recheck();
        if (longRequest.signal.aborted) {
          throw new StowlineError("unavailable", "The node is stopping, or this peer changed. Connect again.");
        }
        done = !read || read.done;
        const group: NumberedMessage[] = [];
        try {
          for (const line of lines.read(read?.value)) {
            group.push({ line: line.number, message: messageFromLine(line, peer, deps) });
          }
        } finally {
          // The lines before a bad one are good.
          yield* store(group, actorOf(peer), deps);
        }
      }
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

function cutOff(): never {
  throw invalid("The stream was cut off. Send again the lines that have no receipt.");
}
