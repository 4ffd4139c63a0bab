// Ways to read the API's answers.
import { ClientError } from "./errors.ts";
import type { ApiCall, RetryingHttp } from "./transport.ts";

/** The answer's bytes, or undefined if the node has no such thing. */
export function bytesIfFound(transport: RetryingHttp, call: ApiCall): Promise<Uint8Array | undefined> {
  return ifFound(transport.call(call, async (response) => new Uint8Array(await response.arrayBuffer())));
}

/** The call's result, or undefined if the node has no such thing. */
export async function ifFound<T>(result: Promise<T>): Promise<T | undefined> {
  try {
    return await result;
  } catch (error) {
    if (error instanceof ClientError && error.code === "not_found") return undefined;
    throw error;
  }
}

/** The text of a long answer as it comes. The call's signal ends it. */
export async function* textChunks(transport: RetryingHttp, call: ApiCall): AsyncGenerator<string> {
  const reader = await transport.call(call, (response) => Promise.resolve(response.body!.getReader()));
  const decoder = new TextDecoder();
  const cancel = (): Promise<void> => reader.cancel().catch(() => {});
  call.signal?.addEventListener("abort", cancel);
  try {
    while (!call.signal?.aborted) {
      const { done, value } = await reader.read();
      if (done) break;
      yield decoder.decode(value, { stream: true });
    }
  } catch (cause) {
    throw transport.noAnswer(cause);
  } finally {
    call.signal?.removeEventListener("abort", cancel);
    await cancel();
  }
}
