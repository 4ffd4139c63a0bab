/** Keeps each sender's calls in order while one of them first has to write a shared payload to the spool. */
export class SenderTurns {
  readonly #last = new Map<string, Promise<unknown>>();

  /** True while a call of this sender is being prepared. */
  isBusy(sender: string): boolean {
    return this.#last.has(sender);
  }

  /** Runs `prepare` after the sender's earlier calls have been handed over, and then hands this one to `store`. */
  async run<T>(sender: string, prepare: () => Promise<void>, store: () => Promise<T>): Promise<T> {
    const handedOver = Promise.resolve(this.#last.get(sender)).then(prepare).then(() => ({ stored: store() }));
    const turn = handedOver.catch(() => {});
    this.#last.set(sender, turn);
    try {
      return (await handedOver).stored;
    } finally {
      if (this.#last.get(sender) === turn) this.#last.delete(sender);
    }
  }
}
