// Three ways to bound and order asynchronous work.

const MAX_AT_ONCE = 32;

/** Like `Promise.all` over a map, with a bound. After a failure it starts no more, and waits for those under way. */
export async function mapBounded<In, Out>(items: Iterable<In>, work: (item: In) => Promise<Out>): Promise<Out[]> {
  const all = [...items];
  const results: Out[] = [];
  const errors: unknown[] = [];
  let next = 0;
  const worker = async (): Promise<void> => {
    while (next < all.length && errors.length === 0) {
      const index = next++;
      try {
        results[index] = await work(all[index]!);
      } catch (error) {
        errors.push(error);
      }
    }
  };
  await Promise.all(Array.from({ length: Math.min(MAX_AT_ONCE, all.length) }, worker));
  if (errors.length > 0) throw errors[0];
  return results;
}

/** Runs work one at a time for each key, in the order of the calls. */
export class KeyedQueue {
  readonly #last = new Map<string, Promise<unknown>>();

  run<T>(key: string, work: () => Promise<T>): Promise<T> {
    const result = (this.#last.get(key) ?? Promise.resolve()).then(work);
    const done: Promise<unknown> = result.catch(() => {}).then(() => {
      if (this.#last.get(key) === done) this.#last.delete(key);
    });
    this.#last.set(key, done);
    return result;
  }
}

interface Waiter<In, Out> extends PromiseWithResolvers<Out> {
  readonly input: In;
}

/**
 * Gathers calls into shared commits, by key. Calls that come while a key's commit is under way share the next one. An
 * `Error` as a result fails that call.
 */
export class CallBatcher<In, Out> {
  readonly #waiting = new Map<string, Waiter<In, Out>[]>();

  constructor(private readonly commit: (key: string, inputs: In[]) => Promise<(Out | Error)[]>) {}

  add(key: string, input: In): Promise<Out> {
    const waiter = { input, ...Promise.withResolvers<Out>() };
    const waiting = this.#waiting.get(key);
    if (waiting) waiting.push(waiter);
    else {
      this.#waiting.set(key, [waiter]);
      queueMicrotask(() => void this.#drain(key));
    }
    return waiter.promise;
  }

  async #drain(key: string): Promise<void> {
    const waiting = this.#waiting.get(key)!;
    while (waiting.length > 0) {
      const group = waiting.splice(0);
      try {
        const results = await this.commit(key, group.map(({ input }) => input));
        for (const [index, result] of results.entries()) {
          if (result instanceof Error) group[index]!.reject(result);
          else group[index]!.resolve(result);
        }
      } catch (error) {
        for (const { reject } of group) reject(error);
      }
    }
    this.#waiting.delete(key);
  }
}
