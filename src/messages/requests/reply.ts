import type { NewMessage } from "../outbox/outbox.ts";

/** What a consumer or a sink answers to a request. */
export type NewReply<Payload = NewMessage["payload"]> =
  | { readonly payload: Payload; readonly contentType: string }
  | { readonly refusal: string };
