import { hasCode, StowlineError } from "../../base/errors.ts";
import { type Cancel, sleep } from "../../base/time/clock.ts";
import { bytesOf } from "../../client/arguments.ts";
import { Consumer } from "../../client/consumer.ts";
import type { HistoryCalls } from "../../client/history_types.ts";
import type { KeyOrValue, Messaging } from "../../client/types.ts";
import type { Status } from "../../health/status.ts";
import { notify, TopicListeners } from "../../kv/notices.ts";
import { groupSendsOf } from "../../messages/outbox/groups/group_send.ts";
import type { Services } from "../services.ts";
import { localHistory } from "./local_history.ts";
import { localInbox } from "./local_inbox.ts";
import { checkText, localNamespace, ownCopy } from "./local_namespace.ts";
import { type LocalPeers, localPeers } from "./local_peers.ts";
import { askPeer } from "./local_requests.ts";
import { sendAll } from "./outgoing.ts";
import { PROGRAM, ProgramCalls } from "./program_calls.ts";
import { ProgramTransaction } from "./transaction.ts";

// A handler may never return, or may itself be waiting for `stop`. Its message then comes again.
const STOP_WAIT_MS = 10_000;

/** What a program can do with a node in its own process. `embed.ts` describes each call. */
export interface ProgramSurface extends Messaging {
  readonly history: HistoryCalls;
  transaction<T>(work: (transaction: ProgramTransaction) => T): Promise<T>;
  notify(topic: string): Promise<void>;
  listen(topic: string, listener: (topic: string) => unknown): Cancel;
  readonly peers: LocalPeers;
  readonly credentials: {
    get(provider: string): Uint8Array | undefined;
    list(): string[];
    put(provider: string, secret: KeyOrValue): Promise<void>;
    delete(provider: string): Promise<void>;
  };
  stop(): Promise<void>;
}

/** Builds the surface on a node's services. `stop` lets consumers and calls end, and then disposes of `owner`. */
export function programSurface(
  services: Services,
  status: () => Promise<Status>,
  owner: AsyncDisposable,
): ProgramSurface {
  const { local, runtime: { clock, log } } = services;
  const { db } = local.store;
  const calls = new ProgramCalls();
  const listeners = new TopicListeners(db, log);
  const consumers = new Map<Consumer, Promise<void>>();
  const closing = new AbortController();
  let stopped: Promise<void> | undefined;

  const stop = async (): Promise<void> => {
    for (const consumer of consumers.keys()) consumer.stop();
    const waited = new AbortController();
    const timeUp = sleep(clock, STOP_WAIT_MS, waited.signal);
    // First the consumers, since a handler may still send.
    await Promise.race([Promise.allSettled(consumers.values()), timeUp]);
    closing.abort(new StowlineError("unavailable", "The node is stopping. The request may have arrived."));
    await Promise.race([calls.close(), timeUp]);
    waited.abort();
    listeners[Symbol.dispose]();
    await owner[Symbol.asyncDispose]();
  };

  return {
    send: (message, options) => calls.run(async () => (await sendAll(services, [message], options?.signal))[0]!),
    sendBatch: (messages, options) => calls.run(() => sendAll(services, messages, options?.signal)),
    request: (request, { signal } = {}) =>
      calls.run(() => askPeer(services, request, signal ? AbortSignal.any([signal, closing.signal]) : closing.signal)),
    async consume(handler, options = {}) {
      const consumer = calls.now(() => new Consumer(localInbox(services.inbox, services.requests), handler, options));
      if (stopped) return;
      const running = consumer.run().finally(() => consumers.delete(consumer));
      consumers.set(consumer, running);
      await running;
    },
    messageState: (id) =>
      calls.run(async () => {
        const message = await services.outbox.find(checkText("message", id));
        if (!message) return undefined;
        const { sequence, channel, status, attempts, reason, outcome } = message;
        const confirmation = outcome && { outcome: outcome.state, outcomeReason: outcome.reason };
        return { id, sequence, channel, status, attempts, reason, ...confirmation };
      }),
    groupState: (id) =>
      calls.run(async () => {
        try {
          const { group, channel, members } = await groupSendsOf(services.outbox).state(checkText("message", id));
          return { group, channel, messages: members };
        } catch (error) {
          if (hasCode(error, "not_found")) return undefined;
          throw error;
        }
      }),
    history: localHistory(services, calls),
    status: () => calls.run(status),
    kv: { namespace: (name) => localNamespace(local, calls, name) },
    transaction: (work) => calls.run(() => ProgramTransaction.run(services, work)),
    notify: (topic) => calls.run(() => db.write((tx) => notify(tx, topic))),
    listen(topic, listener) {
      if (typeof listener !== "function") throw new TypeError("listen takes a topic, and then the function to call.");
      return calls.now(() => listeners.listen(topic, listener));
    },
    peers: localPeers(services, calls),
    credentials: localCredentials(services, calls),
    stop: () => stopped ??= stop(),
  };
}

function localCredentials({ vault, local }: Services, calls: ProgramCalls): ProgramSurface["credentials"] {
  const { watcher } = local.store.db;
  return {
    get: (provider) =>
      calls.now(() => {
        watcher.catchUp();
        try {
          return ownCopy(vault.get(checkText("provider", provider)));
        } catch (error) {
          if (hasCode(error, "not_found")) return undefined;
          throw error;
        }
      }),
    list: () =>
      calls.now(() => {
        watcher.catchUp();
        return vault.list().map(({ provider }) => provider);
      }),
    put: (provider, secret) =>
      calls.run(() => vault.put(checkText("provider", provider), bytesOf("secret", secret), PROGRAM)),
    delete: (provider) => calls.run(() => vault.delete(checkText("provider", provider), PROGRAM)),
  };
}
