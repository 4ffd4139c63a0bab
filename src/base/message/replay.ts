// A replay is a copy of a message from the history. It has an id of its own, so that every duplicate check lets it in.
import type { Heading } from "./content.ts";

/** The mark of a replay. Its value is the id of the message that it repeats. */
export const REPLAY_OF = "replay_of";

/** The id of the message that this one repeats. Undefined unless it is a replay. */
export function replayedIdOf(heading: Heading | undefined): string | undefined {
  return heading?.marks?.[REPLAY_OF];
}

/** The heading of a message's replay. It has no other mark: nobody waits for its outcome, or for a reply. */
export function replayHeading(id: string, heading: Heading): Heading {
  const { type, correlationId, contentType, metadata } = heading;
  return { type, correlationId, contentType, metadata, marks: { [REPLAY_OF]: replayedIdOf(heading) ?? id } };
}
