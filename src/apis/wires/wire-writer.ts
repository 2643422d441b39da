import { untilAborted } from "../../base/async/abort.js";
import { ByteSemaphore } from "../../base/async/byte-semaphore.js";
import { toVoltError } from "../../base/errors.js";
import { messageOverheadBytes, overLimit } from "../../base/limits.js";
import type { Transaction } from "../../core/store/transaction.js";
import type { Call } from "../../rpc/route.js";
import type { LogRef } from "./log/logs.js";
import { costOf, type Item, type Origin } from "./log/segment.js";
import type { WireParts } from "./parts.js";
import { checkPayloads, settingsOf } from "./settings.js";

export interface Batch {
  readonly origin: Origin;
  readonly items: readonly Item[];
  /** It goes only to those who are subscribed now, even on a persistent wire. */
  readonly transient?: boolean;
  /** Runs in the commit that stores it, unless a later batch is stored in the same one. */
  readonly inCommit?: ((tx: Transaction) => void) | undefined;
  /** Runs once it is on disk, or queued. `lastSequence` is of the last message that this call has stored. */
  readonly done?: (lastSequence: number) => void;
}

/** Writes one call's messages to a wire, in order. Those that arrive during a commit share the next. */
export class WireWriter {
  readonly #unsaved: ByteSemaphore;
  #waiting: Batch[] = [];
  #draining: Promise<void> | undefined;
  #failure: unknown;
  #lastSequence = 0;
  #log: LogRef | undefined;

  constructor(
    private readonly parts: WireParts,
    private readonly call: Pick<Call, "signal" | "abort">,
    private readonly wireId: string,
  ) {
    this.#unsaved = new ByteSemaphore(parts.limits.maxUnsavedWireBytes);
  }

  /** Refuses a batch whole, or takes it and waits while too much is unsaved. `firstNumber` is for the refusal. */
  async add(batch: Batch, firstNumber: number): Promise<void> {
    const { store, tree, logs, limits } = this.parts;
    const settings = settingsOf(tree.resolve(store, this.wireId, "wire_id"));
    const large = batch.items.findIndex(({ payload }) => payload.length > limits.maxWireMessageBytes);
    if (large >= 0) throw overLimit(`message ${firstNumber + large} is too large`, limits, "maxWireMessageBytes");
    if (settings.isJson) await checkPayloads(settings, batch.items, firstNumber, this.parts);
    if (this.#failure) throw this.#failure;
    const transient = batch.transient || !settings.persistent;
    if (transient && !this.#draining) return this.#publishTransient(batch);
    this.#log ??= logs.find(store, this.wireId);
    this.#waiting.push({ ...batch, transient });
    this.#unsaved.take(costOf(batch.items) + messageOverheadBytes);
    this.#draining ??= this.#drain();
    await this.#unsaved.ready();
  }

  /** Resolves when all that was taken is on disk. */
  async finish(): Promise<void> {
    await this.#draining;
    if (this.#failure) throw this.#failure;
  }

  async #publishTransient({ origin, items, done }: Batch): Promise<void> {
    const { feeds, store } = this.parts;
    for (let pace = this.#pace(); pace; pace = this.#pace()) await untilAborted(this.call.signal, pace);
    if (items.length > 0) feeds.get(this.wireId)?.publish({ ...origin, first: 0, timeMs: store.clock.now(), items });
    done?.(this.#lastSequence);
  }

  #pace(): Promise<void> | undefined {
    return this.parts.feeds.get(this.wireId)?.live.pace;
  }

  async #drain(): Promise<void> {
    try {
      while (this.#waiting.length > 0) {
        const batches = this.#waiting;
        this.#waiting = [];
        if (batches.some(({ transient }) => transient))
          for (let pace = this.#pace(); pace; pace = this.#pace()) await untilAborted(this.call.signal, pace);
        const lasts = await this.parts.logs.write(this.#log as LogRef, (tx) => this.#commit(tx, batches));
        for (const [index, { items, done }] of batches.entries()) {
          this.#unsaved.release(costOf(items) + messageOverheadBytes);
          this.#lastSequence = lasts[index] ?? 0;
          done?.(this.#lastSequence);
        }
      }
    } catch (error) {
      // Nothing later may be stored, or there would be a hole.
      this.#failure = error;
      this.#unsaved.fail(error);
      this.call.abort(toVoltError(error));
    }
    this.#draining = undefined;
  }

  /** Returns the last sequence number as of each batch. Adjacent batches from one origin share segments. */
  #commit(tx: Transaction, batches: readonly Batch[]): number[] {
    const { logs, feeds, store } = this.parts;
    const log = this.#log as LogRef;
    let joined: Item[] = [];
    let last: number = this.#lastSequence;
    const lasts = batches.map(({ origin, items, transient }, index) => {
      if (transient) {
        const segment = { ...origin, first: 0, timeMs: store.clock.now(), items };
        if (items.length > 0) tx.afterCommit(() => feeds.get(this.wireId)?.publish(segment));
        return last;
      }
      for (const item of items) joined.push(item);
      if (items.length > 0) last = logs.stateOf(tx, log).next + joined.length - 1;
      const following = batches[index + 1];
      if (joined.length === 0 || (following?.origin === origin && !following.transient)) return last;
      logs.append(tx, log, origin, joined);
      joined = [];
      return last;
    });
    batches.findLast(({ transient }) => !transient)?.inCommit?.(tx);
    return lasts;
  }
}
