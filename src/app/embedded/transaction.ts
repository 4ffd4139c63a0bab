import { bytesOf, invalid, readRange } from "../../client/arguments.ts";
import { ClientError } from "../../client/errors.ts";
import type { KeyOrValue, KeyRange, NamespaceEntry, OutgoingMessage, Receipt } from "../../client/types.ts";
import { notify } from "../../kv/notices.ts";
import { isInline } from "../../messages/outbox/staging.ts";
import type { Transaction } from "../../store/sql.ts";
import type { Services } from "../services.ts";
import { checkText, ownCopy, ownEntry } from "./local_namespace.ts";
import { checkBatchSize, toNewMessages, toProgramReceipt } from "./outgoing.ts";
import { asClientError, PROGRAM } from "./program_calls.ts";

const SYNCHRONOUS_ONLY = "A transaction holds the store's one writer, so its function must not be async. " +
  "Its calls return at once: remove async and await, and do other work before or after it.";

interface NamespaceInTransaction {
  get(key: KeyOrValue): Uint8Array | undefined;
  put(key: KeyOrValue, value: KeyOrValue): void;
  delete(key: KeyOrValue): void;
  iterate(range?: KeyRange): Iterable<NamespaceEntry>;
}

/** What a program can do inside one of the store's transactions. */
export class ProgramTransaction {
  readonly #tx: Transaction;
  readonly #services: Services;
  #isOpen = true;
  #sent = 0;
  #failure: { error: unknown } | undefined;

  private constructor(tx: Transaction, services: Services) {
    this.#tx = tx;
    this.#services = services;
  }

  /** Commits all that `work` does, or none of it if it throws. Resolves with its result, after the fsync. */
  static run<T>(services: Services, work: (transaction: ProgramTransaction) => T): Promise<T> {
    return services.local.store.db.write((tx) => {
      const transaction = new ProgramTransaction(tx, services);
      try {
        const result = work(transaction);
        if (result instanceof Promise) {
          // The rest of it fails on the closed transaction, which must not end the program.
          result.catch(() => {});
          throw invalid(SYNCHRONOUS_ONLY);
        }
        // A call that failed may have done half of its work, so catching its error does not save the transaction.
        if (transaction.#failure) throw transaction.#failure.error;
        return result;
      } finally {
        transaction.#isOpen = false;
      }
    });
  }

  readonly kv = { namespace: (name: string): NamespaceInTransaction => this.#namespace(name) };

  readonly send = (message: OutgoingMessage): Receipt => this.sendBatch([message])[0]!;

  readonly sendBatch = (messages: readonly OutgoingMessage[]): Receipt[] =>
    this.#step((tx) => {
      const services = this.#services;
      if (services.cluster) {
        throw invalid(
          "On a cluster, messages are kept in the cluster and values in this hub's own store, so one transaction " +
            "cannot hold both. Use `send` with an idempotency key, and then write the value.",
        );
      }
      this.#sent += messages.length;
      checkBatchSize(services, this.#sent);
      const small = toNewMessages(services, messages).map(({ payload, ...message }) => {
        if (isInline(payload)) return { ...message, payload };
        throw new ClientError("too_large", "In a transaction, a payload is a string or bytes of up to 1 MiB.");
      });
      return services.local.outbox.intake.sendInTransaction(tx, PROGRAM, small).map(toProgramReceipt);
    });

  readonly notify = (topic: string): void => this.#step((tx) => notify(tx, topic));

  #namespace(name: string): NamespaceInTransaction {
    const rows = this.#step(() => this.#services.local.kv.rowsOf(checkText("namespace", name)));
    const step = this.#step;
    return {
      get: (key) => step((tx) => ownCopy(rows.get(tx, bytesOf("key", key)))),
      put: (key, value) => step((tx) => rows.put(tx, bytesOf("key", key), bytesOf("value", value))),
      delete(key) {
        step((tx) => rows.delete(tx, bytesOf("key", key)));
      },
      *iterate(range = {}) {
        const entries = step((tx) => rows.iterate(tx, readRange(range)));
        const advance = (): IteratorResult<NamespaceEntry> => step(() => entries.next());
        for (let next = advance(); !next.done; next = advance()) yield ownEntry(next.value);
      },
    };
  }

  readonly #step = <T>(call: (tx: Transaction) => T): T => {
    if (!this.#isOpen) throw invalid(`This transaction has ended. ${SYNCHRONOUS_ONLY}`);
    if (this.#failure) throw asClientError(this.#failure.error);
    try {
      return call(this.#tx);
    } catch (error) {
      this.#failure = { error };
      throw asClientError(error);
    }
  };
}
