/** Runs pieces of work one after another. One that fails does not stop the next. */
export class SerialQueue {
  #last: Promise<unknown> = Promise.resolve();

  run<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.#last.then(work);
    this.#last = result.catch(() => {});
    return result;
  }

  /** Resolves when all the work that was given so far is over. */
  async settled(): Promise<void> {
    await this.#last;
  }
}
