import { concat, utf8 } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import { formatSize } from "../base/text/units.ts";
import { remark } from "./output.ts";

/** The argument's text, or for `-` the exact bytes on stdin. It stops reading at the limit. */
export async function readValue(argument: string, maxBytes: number): Promise<Uint8Array> {
  if (argument !== "-") return utf8(argument);
  if (Deno.stdin.isTerminal()) remark("Type the value, and end it with Ctrl-D.");
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of Deno.stdin.readable) {
    chunks.push(chunk);
    size += chunk.length;
    if (size <= maxBytes) continue;
    throw new StowlineError("too_large", `stdin has more than ${formatSize(maxBytes)}. Send larger data as a message.`);
  }
  return concat(chunks);
}
