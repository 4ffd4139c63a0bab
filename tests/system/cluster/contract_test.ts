import type { Services } from "../../../src/app/services.ts";
import { identityStoreContract } from "../../support/contracts/peers.ts";
import { MAILBOX_SETTINGS, mailboxContract } from "../../support/contracts/mailboxes.ts";
import { openHub } from "../../support/in_process.ts";
import { NatsLab } from "../../support/nats.ts";

async function onJetStream<T>(pick: (services: Services) => T) {
  await using undo = new AsyncDisposableStack();
  const nats = undo.use(await NatsLab.start(1));
  const { subject } = undo.use(await openHub({ ...MAILBOX_SETTINGS, ...nats.settings() }));
  const opened = undo.move();
  return { subject: pick(subject), [Symbol.asyncDispose]: () => opened.disposeAsync() };
}

mailboxContract("JetStream", () => onJetStream((services) => services), { leavesLanes: false });
identityStoreContract("JetStream", () => onJetStream(({ peers }) => peers));
