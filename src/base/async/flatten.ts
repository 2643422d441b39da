/** The items of each list. Unlike a generator, it spends only one promise on an item. */
export function flatten<T>(lists: AsyncGenerator<readonly T[], void>): AsyncIterableIterator<T> {
  let list: readonly T[] = [];
  let at = 0;
  let refilling: Promise<boolean> | undefined;

  async function refill(): Promise<boolean> {
    try {
      const { done, value } = await lists.next();
      list = value ?? [];
      at = 0;
      return !done;
    } finally {
      refilling = undefined;
    }
  }

  const iterator: AsyncIterableIterator<T> = {
    [Symbol.asyncIterator]: () => iterator,
    next() {
      if (at < list.length) return Promise.resolve({ done: false, value: list[at++] as T });
      refilling ??= refill();
      return refilling.then((hasMore) => (hasMore ? iterator.next() : { done: true, value: undefined }));
    },
    async return() {
      list = [];
      await lists.return();
      return { done: true, value: undefined };
    },
  };
  return iterator;
}
