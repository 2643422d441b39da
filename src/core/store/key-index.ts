/** Finds a map's keys by prefix, at a cost that does not grow with the others. The map may grow, but must lose no key. */
export class KeyIndex {
  /** Sorted, and each at least twice as long as the next. */
  readonly #runs: string[][] = [];
  readonly #unseen: Iterator<string>;
  #seen = 0;

  constructor(private readonly map: ReadonlyMap<string, unknown>) {
    this.#unseen = map.keys();
  }

  /** In no order. */
  startingWith(prefix: string): string[] {
    this.#catchUp();
    const found: string[] = [];
    for (const run of this.#runs)
      for (let at = firstFrom(run, prefix); run[at]?.startsWith(prefix); at++) found.push(run[at] as string);
    return found;
  }

  #catchUp(): void {
    let run: string[] = [];
    // An iterator goes on to keys that were added later, unless it has been run to its end.
    for (; this.#seen < this.map.size; this.#seen++) run.push(this.#unseen.next().value as string);
    if (run.length === 0) return;
    while ((this.#runs.at(-1)?.length ?? Number.POSITIVE_INFINITY) < 2 * run.length)
      run = (this.#runs.pop() as string[]).concat(run);
    this.#runs.push(run.sort());
  }
}

function firstFrom(sorted: readonly string[], key: string): number {
  let low = 0;
  for (let high = sorted.length; low < high; ) {
    const middle = (low + high) >> 1;
    if ((sorted[middle] as string) < key) low = middle + 1;
    else high = middle;
  }
  return low;
}
