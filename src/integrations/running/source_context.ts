import { backoffMs } from "../../base/time/backoff.ts";
import { sleep } from "../../base/time/clock.ts";
import { hasCode, messageOf, StowlineError } from "../../base/errors.ts";
import { NeverFitsError } from "../../messages/outbox/never_fits.ts";
import type { NewMessage } from "../../messages/outbox/outbox.ts";
import type { RequestResult } from "../../messages/requests/request.ts";
import type { IntegrationSetup, SourceContext, SourceMessage } from "../contract.ts";
import { digestOf } from "../digest.ts";
import { sourceAddress } from "../source_address.ts";
import type { IntegrationReporter } from "./reporter.ts";

const RETRY = { firstMs: 100, maxMs: 2000 };

/** A source's way into the outbox. */
export function sourceContext(
  setup: IntegrationSetup,
  reporter: IntegrationReporter,
  signal: AbortSignal,
  ready: () => void,
): SourceContext {
  const { outbox, clock, random } = setup.host;

  async function store(messages: readonly SourceMessage[]): Promise<void> {
    try {
      const receipts = await outbox.send(`integration:${setup.name}`, messages.map((each) => outgoing(setup, each)));
      const repeats = receipts.filter(({ repeated }) => repeated).length;
      reporter.count(receipts.length - repeats);
      reporter.leaveOut("repeat", repeats);
      reporter.set("store", undefined);
    } catch (error) {
      throw reported(error);
    }
  }

  async function storePatiently(messages: readonly SourceMessage[], patience: AbortSignal): Promise<void> {
    for (let failures = 1;; failures++) {
      try {
        return await store(messages);
      } catch (error) {
        if (hasCode(error, "too_large")) throw error;
        await sleep(clock, backoffMs(failures, RETRY, random), patience);
        if (patience.aborted) throw error;
      }
    }
  }

  async function ask(message: SourceMessage, timeoutMs: number): Promise<RequestResult> {
    try {
      const request = { ...outgoing(setup, message), timeoutMs };
      const result = await setup.host.requests.ask(`integration:${setup.name}`, request, signal);
      reporter.count(1);
      reporter.set("store", result.kind === "timeout" ? result.reason : undefined);
      return result;
    } catch (error) {
      throw reported(error);
    }
  }

  /** Shows what is wrong with the store, and returns the error for the source. */
  function reported(error: unknown): unknown {
    // A source waits for a full store, and would wait for this for ever.
    if (error instanceof NeverFitsError) return new StowlineError("too_large", error.message, { cause: error });
    // What is wrong with one message is for the source to report: no later success need follow to take it back.
    if (!signal.aborted && error instanceof StowlineError && error.code !== "too_large") {
      reporter.set("store", messageOf(error));
    }
    return error;
  }

  return { signal, ready, store, storePatiently, ask, trouble: (problem) => reporter.set("source", problem) };
}

function outgoing({ values, host }: IntegrationSetup, { payload, key, ...message }: SourceMessage): NewMessage {
  const channel = values.text("channel");
  const settings = { to: values.optional("to"), to_group: values.optional("to_group"), channel };
  const { peer, group } = sourceAddress(host, settings);
  const heading = {
    type: values.text("type"),
    contentType: message.contentType ?? "",
    correlationId: message.correlationId ?? "",
    metadata: message.metadata ?? {},
  };
  return {
    peer,
    group,
    channel,
    heading,
    payload,
    ttlMs: values.optional("ttl") ? values.durationMs("ttl") : undefined,
    // With all that the outbox compares, so that a change of settings makes a new message and never a conflict.
    idempotencyKey: key && digestOf(key, JSON.stringify([peer, channel, heading])),
  };
}
