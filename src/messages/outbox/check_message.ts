import { StowlineError } from "../../base/errors.ts";
import type { Heading } from "../../base/message/content.ts";
import { RESERVED_PREFIX } from "../../base/message/delivery.ts";
import { checkName } from "../../base/text/names.ts";
import { quote } from "../../base/text/text.ts";
import { exceededLimit, type MessageLimits } from "../message_limits.ts";
import type { NewMessage } from "./outbox.ts";

const MAX_IDEMPOTENCY_KEY_LENGTH = 1024;

/** Throws if a local program may not send this. A stream of unknown length is checked again as it is read. */
export function checkMessage({ channel, heading, payload, idempotencyKey }: NewMessage, limits: MessageLimits): void {
  if (!heading.type) throw new StowlineError("invalid_request", "A message needs a type, such as lab.result.");
  checkName("channel", channel);
  const reserved = reservedNameIn(channel, heading);
  if (reserved) {
    throw new StowlineError(
      "invalid_request",
      `${quote(reserved)} is reserved. Use a name without "${RESERVED_PREFIX}".`,
    );
  }
  if (idempotencyKey === "" || (idempotencyKey?.length ?? 0) > MAX_IDEMPOTENCY_KEY_LENGTH) {
    throw new StowlineError("invalid_request", `An idempotency key has 1 to ${MAX_IDEMPOTENCY_KEY_LENGTH} characters.`);
  }
  const exceeded = exceededLimit(heading, payload instanceof Uint8Array ? payload.length : payload.size ?? 0, limits);
  if (exceeded) throw new StowlineError("too_large", exceeded);
}

function reservedNameIn(channel: string, { type, metadata }: Heading): string | undefined {
  if (isReserved(type)) return type;
  return isReserved(channel) ? channel : Object.keys(metadata).find(isReserved);
}

function isReserved(name: string): boolean {
  return name.startsWith(RESERVED_PREFIX);
}
