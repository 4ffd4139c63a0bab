import { HUB } from "../../base/message/delivery.ts";
import { RELEASES } from "../../base/message/own_channels.ts";
import type { Services } from "../services.ts";

const REFUSAL = "The site runs inside another program, so it has to be upgraded with that program.";

/** An agent inside a program cannot switch to a release. It says so, or the hub's rollout would wait for ever. */
export function refuseReleases({ local: { own, audit, store: { db } } }: Services): AsyncDisposable {
  return own.handle(RELEASES, async (message) => {
    const { answerMessage, readOffer } = await import("../../sites/upgrade/messages.ts");
    const { rollout, actor, label: { version } } = readOffer(message);
    const answer = { rollout, state: "refused", error: REFUSAL } as const;
    await db.write((tx) => {
      const after = { version, ...answer };
      audit.record(tx, { actor: `${HUB}:${actor}`, action: "remote.upgrade", subject: version, after });
      own.sendWithin(tx, answerMessage(answer));
    });
  });
}
