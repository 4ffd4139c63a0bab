import { messageOf } from "../../base/errors.ts";
import { ACTS, ANSWERS } from "../../base/message/own_channels.ts";
import { every } from "../../base/time/clock.ts";
import type { Services } from "../services.ts";
import type { Feature } from "./feature.ts";

const PRUNE_EVERY_MS = 3_600_000;

/** An agent answers its hub's requests, and a hub takes the answers. */
export const startRemoteActs: Feature = async ({ services, moreActs }) => {
  if (services.config.role === "hub") return services.cluster ? undefined : await takeAnswers(services);
  const { own } = services.local;
  return own.handle(ACTS, async (message) => {
    const [{ answerHub }, { REMOTE_ACTS }] = await Promise.all([
      import("../../fleet/answer_hub.ts"),
      import("../remote_acts.ts"),
    ]);
    await answerHub(message, { ...REMOTE_ACTS, ...moreActs }, services, own);
  });
};

async function takeAnswers({ local, runtime: { clock, log } }: Services): Promise<AsyncDisposable> {
  const [{ ACT_ANSWER, decodeAct }, { OpenActs }] = await Promise.all([
    import("../../sites/act_messages.ts"),
    import("../../sites/open_acts.ts"),
  ]);
  const acts = new OpenActs(local.store, local.audit);
  const started = new AsyncDisposableStack();
  started.use(local.own.handle(ANSWERS, async (message) => {
    await acts.settle(message.correlationId, message.from, await decodeAct(ACT_ANSWER, message));
  }));
  started.defer(every(clock, PRUNE_EVERY_MS, () => {
    acts.prune().catch((error) => log.warn("could not forget old requests to sites", { error: messageOf(error) }));
  }));
  return started;
}
