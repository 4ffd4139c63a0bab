// What `send`, `ask` and `reply` read from their arguments.
import { errnoOf, messageOf, StowlineError } from "../base/errors.ts";
import type { PayloadStream } from "../messages/outbox/outbox.ts";
import { quote } from "../base/text/text.ts";
import { usageError } from "./invocation.ts";
import { remark } from "./output.ts";

/** The key and the value of one `--meta`. */
export function splitPair(pair: string): [string, string] {
  const at = pair.indexOf("=");
  if (at < 1) throw usageError(`--meta takes KEY=VALUE, not ${quote(pair)}.`);
  return [pair.slice(0, at), pair.slice(at + 1)];
}

/** The bytes of a file, or for `-` of stdin. */
export function openPayload(path: string): PayloadStream {
  if (path === "-") {
    if (Deno.stdin.isTerminal()) remark("Type the message, and end it with Ctrl-D.");
    return { chunks: Deno.stdin.readable };
  }
  try {
    const { isDirectory, isFile, size } = Deno.statSync(path);
    if (isDirectory) throw new Error("it is a folder");
    return { chunks: Deno.openSync(path).readable, size: isFile ? size : undefined };
  } catch (cause) {
    const problem = errnoOf(cause) === "ENOENT" ? "it does not exist" : errnoOf(cause) ?? messageOf(cause);
    throw new StowlineError("invalid_request", `${path} cannot be read: ${problem}. Name a file, or - for stdin.`, {
      cause,
    });
  }
}
