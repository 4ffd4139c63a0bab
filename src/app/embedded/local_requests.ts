import { collect } from "../../base/bytes/bytes.ts";
import { readRequest } from "../../client/arguments.ts";
import { toReply } from "../../client/encoding.ts";
import type { OutgoingRequest, Reply } from "../../client/types.ts";
import { timeoutOf } from "../../http/api/request_routes.ts";
import { requestError } from "../../messages/requests/request.ts";
import type { Services } from "../services.ts";
import { toNewMessages } from "./outgoing.ts";
import { PROGRAM } from "./program_calls.ts";

/** Sends a program's request, and waits for its reply. */
export async function askPeer(services: Services, given: OutgoingRequest, signal: AbortSignal): Promise<Reply> {
  const { message, timeout } = readRequest(given);
  const request = { ...toNewMessages(services, [message], signal)[0]!, timeoutMs: timeoutOf(timeout) };
  const result = await services.requests.ask(PROGRAM, request, signal);
  if (result.kind !== "reply") throw requestError(result);
  using reply = result;
  return toReply(reply.id, reply.contentType, new Uint8Array(await collect(reply.chunks)));
}
