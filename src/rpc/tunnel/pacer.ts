const KiB = 1024;
/** About a second of the slowest link that is worth having. */
const minWindowBytes = 32 * KiB;
/** Well below the smallest window, so that a full window always has a mark in it. */
const markBytes = 8 * KiB;
/** The queue that a link may build. Above the jitter of most networks, and of a busy process. */
const maxQueueMs = 200;
/** After this long unused, what was learnt of a link may no longer hold. */
const forgetMs = 5000;

interface Mark {
  readonly mark: number;
  readonly sentMs: number;
  /** The bytes in flight when the marked frame was sent. */
  readonly aheadBytes: number;
}

/**
 * Keeps about as many bytes in flight as the link can carry. HTTP/2's wide windows would put megabytes in the buffers of
 * a slow link, where no ping and no other tunnel could pass them. As in LEDBAT (RFC 6817), the window grows until
 * the one-way delay rises above its base. Only differences count, so the two clocks need not agree.
 */
export class Pacer {
  readonly #marks: Mark[] = [];
  #windowBytes = minWindowBytes;
  #sentBytes = 0;
  #markedBytes = 0;
  #confirmedBytes = 0;
  #baseDelayMs = Number.POSITIVE_INFINITY;

  constructor(
    private readonly maxWindowBytes: number,
    private readonly now: () => number,
    private lastUsedMs = now(),
  ) {}

  get full(): boolean {
    return this.#sentBytes - this.#confirmedBytes >= this.#windowBytes;
  }

  /** How much one tunnel may send before the next has its turn. */
  get turnBytes(): number {
    return Math.floor(this.#windowBytes / 4);
  }

  /** Counts a frame. Returns the mark to send with it, if one is due. */
  send(bytes: number): number | undefined {
    const aheadBytes = this.#sentBytes - this.#confirmedBytes;
    const nowMs = this.now();
    this.#sentBytes += bytes;
    if (this.#sentBytes - this.#markedBytes < markBytes) return undefined;
    if (nowMs - this.lastUsedMs > forgetMs) this.#windowBytes = minWindowBytes;
    this.#markedBytes = this.#sentBytes;
    this.lastUsedMs = nowMs;
    this.#marks.push({ mark: this.#sentBytes, sentMs: nowMs, aheadBytes });
    return this.#sentBytes;
  }

  confirm(mark: number, arrivedMs: number): void {
    const sent = this.#marks.splice(0, this.#marks.findIndex((each) => each.mark === mark) + 1).at(-1);
    if (!sent) return;
    const bytes = mark - this.#confirmedBytes;
    const delayMs = arrivedMs - sent.sentMs;
    this.#confirmedBytes = mark;
    // What was sent on a nearly empty link resets the base delay, which follows a changed route and drifting clocks.
    this.#baseDelayMs = sent.aheadBytes < minWindowBytes ? delayMs : Math.min(this.#baseDelayMs, delayMs);
    const wasUsed = sent.aheadBytes + bytes >= this.#windowBytes / 4;
    const change = delayMs - this.#baseDelayMs > maxQueueMs ? -bytes / 2 : wasUsed ? bytes : 0;
    this.#windowBytes = Math.max(minWindowBytes, Math.min(this.#windowBytes + change, this.maxWindowBytes));
  }
}
