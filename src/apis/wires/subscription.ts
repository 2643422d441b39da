import { onAbort } from "../../base/async/abort.js";
import { Code, VoltError } from "../../base/errors.js";
import { messagesOf } from "../../rpc/exchange.js";
import type { Call } from "../../rpc/route.js";
import type { WireFeed } from "./feeds.js";
import type { Backlog } from "./live-buffer.js";
import { Cursor } from "./log/cursor.js";
import { endOf, type Segment } from "./log/segment.js";
import type { WireParts } from "./parts.js";
import { settingsOf } from "./settings.js";

/**
 * A wire's messages from now on, stored or not. If its reader falls behind on a persistent wire, it leaves the live
 * buffer, catches up from disk, and rejoins. A message that is not on disk ends it with an error.
 */
export class Subscription {
  readonly #feed: WireFeed;
  #backlog: Backlog;
  /** While it is catching up: where from, and how far the disk has all that it has missed. */
  #behind: { readonly cursor: Cursor; until: number; lacks: boolean } | undefined;
  /** The sequence number after the last stored message that it has heard of. */
  #next: number;
  #stopped = false;

  constructor(
    private readonly parts: WireParts,
    private readonly call: Call,
    private readonly wireId: string,
  ) {
    this.#feed = parts.feeds.join(wireId, call.signal, (segment) => this.#onSegment(segment));
    const log = parts.logs.find(parts.store, wireId);
    this.#next = log ? parts.logs.stateOf(parts.store, log).next : 1;
    this.#backlog = this.#attach();
    const { signal: gone } = this.#feed.gone;
    const stopListening = onAbort(gone, () => call.abort(gone.reason));
    onAbort(call.signal, () => {
      stopListening();
      this.#feed.live.unsubscribe(this.#backlog);
      this.#backlog.fail(call.signal.reason);
    });
  }

  /** Ends it, after the messages that the wire has taken so far. */
  stop(): void {
    this.#stopped = true;
    this.#feed.live.unsubscribe(this.#backlog);
    this.#backlog.close();
  }

  async *segments(): AsyncIterable<Segment> {
    for (;;) {
      for await (const segment of messagesOf(this.#backlog)) {
        this.#feed.live.progressed(this.#backlog);
        yield segment;
      }
      const behind = this.#behind;
      if (!behind) return;
      while (behind.cursor.position < behind.until) {
        const { missed, segments } = await behind.cursor.next(Number.POSITIVE_INFINITY, behind.until);
        if (missed > 0) throw lost(`retention has removed ${missed} messages`);
        yield* segments;
      }
      if (behind.lacks) throw lost("a message with do_not_persist has passed");
      if (this.#stopped) return;
      this.call.signal.throwIfAborted();
      this.#backlog = this.#attach();
      this.#behind = undefined;
    }
  }

  #attach(): Backlog {
    const { store, tree, logs } = this.parts;
    const backlog = this.#feed.live.subscribe((error) => {
      const wire = tree.get(store, this.wireId);
      const log = logs.find(store, this.wireId);
      if (!wire || !log || !settingsOf(wire).persistent) return this.call.abort(error);
      this.#behind = { cursor: new Cursor(this.parts, log, this.#next), until: this.#next, lacks: false };
      backlog.close();
    });
    return backlog;
  }

  #onSegment(segment: Segment): void {
    if (segment.first > this.#next)
      this.call.abort(lost(`retention has removed ${segment.first - this.#next} messages`));
    if (segment.first > 0) this.#next = endOf(segment);
    const behind = this.#behind;
    if (!behind || behind.lacks || this.#stopped) return;
    if (segment.first === 0) behind.lacks = true;
    else behind.until = this.#next;
  }
}

function lost(why: string): VoltError {
  return new VoltError(Code.DataLoss, `the subscriber fell behind, and meanwhile ${why}`);
}
