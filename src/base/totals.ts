/** The count, sum, least and greatest of some numbers. */
export class Totals {
  count = 0;
  min = Number.POSITIVE_INFINITY;
  max = Number.NEGATIVE_INFINITY;
  #sum = 0;
  /** What rounding has taken from the sum, as SQLite keeps it too (Kahan, Babuška and Neumaier). */
  #lost = 0;

  get sum(): number {
    return Number.isFinite(this.#lost) ? this.#sum + this.#lost : this.#sum;
  }

  /** Adds one number, or the totals of several. */
  add(sum: number, count = 1, min = sum, max = sum): void {
    if (count === 0) return;
    const next = this.#sum + sum;
    this.#lost += Math.abs(this.#sum) >= Math.abs(sum) ? this.#sum - next + sum : sum - next + this.#sum;
    this.#sum = next;
    this.count += count;
    this.min = Math.min(this.min, min);
    this.max = Math.max(this.max, max);
  }
}
