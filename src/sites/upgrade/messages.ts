// What a hub and a site say to each other about an upgrade.
import * as v from "valibot";
import { utf8 } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { HUB } from "../../base/message/delivery.ts";
import { UPGRADE_ANSWERS } from "../../base/message/own_channels.ts";
import type { Shape } from "../../base/shapes.ts";
import type { NewOwnMessage, OwnMessage } from "../../messages/own/own_message.ts";
import { BOUNDED_COUNT, BOUNDED_NAME, BOUNDED_SENTENCES } from "../untrusted.ts";
import { RELEASE_LABEL } from "./release_file.ts";
import { UPGRADE_RESULTS } from "./release_folder.ts";

const Offer = v.object({ rollout: BOUNDED_NAME, actor: BOUNDED_NAME, label: RELEASE_LABEL, size: BOUNDED_COUNT });
/** It travels in a message's metadata. The payload is the release, or empty when the hub only asks whether to send it. */
export type ReleaseOffer = Shape<typeof Offer>;

const Answer = v.object({
  rollout: BOUNDED_NAME,
  /** `ready` asks for the release, and `checking` says that it has come. */
  state: v.picklist(["ready", "checking", ...UPGRADE_RESULTS]),
  error: v.nullable(BOUNDED_SENTENCES),
});
export type UpgradeAnswer = Shape<typeof Answer>;

export function offerMetadata(offer: ReleaseOffer): Record<string, string> {
  return { offer: JSON.stringify(offer) };
}

export function readOffer({ metadata }: OwnMessage): ReleaseOffer {
  return parse(Offer, metadata.offer);
}

export function answerMessage(answer: UpgradeAnswer): NewOwnMessage<Uint8Array> {
  return { peer: HUB, channel: UPGRADE_ANSWERS, payload: utf8(JSON.stringify(answer)) };
}

export function readAnswer({ payload }: OwnMessage): UpgradeAnswer {
  return parse(Answer, new TextDecoder().decode(payload));
}

function parse<T>(schema: v.GenericSchema<unknown, T>, json: string | undefined): T {
  try {
    return v.parse(schema, JSON.parse(json ?? ""));
  } catch {
    throw new StowlineError("invalid_request", "A message about an upgrade is not in a form that this release reads.");
  }
}
