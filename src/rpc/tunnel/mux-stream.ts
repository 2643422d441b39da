import { ByteSemaphore } from "../../base/async/byte-semaphore.js";
import { Queue } from "../../base/async/queue.js";
import type { VoltError } from "../../base/errors.js";
import { envelopeBytes, type Limits, overLimit } from "../../base/limits.js";
import type { Duplex } from "../exchange.js";

/** Relay and target must count alike, so this is part of the protocol and not a limit. */
const initialCreditBytes = 2 * 1024 * 1024;
/** Credit goes back in steps of this size: rarely enough to be cheap, often enough to show progress on a slow link. */
const grantBytes = 128 * 1024;

/** What a stream needs from its multiplexer. */
export interface MuxStreamHost<In, Out> {
  post(frame: Out, onSent: () => void): void;
  /** Returns credit to the peer. Missing if the peer does not know credit. */
  readonly grant: ((bytes: number) => void) | undefined;
  costIn(frame: In): number;
  costOut(frame: Out): number;
}

/**
 * One tunnel's share of a Connect stream. The stream is always read, so a slow tunnel never holds up another:
 * its sender runs out of credit instead, and one that ignores credit loses that tunnel alone.
 */
export class MuxStream<In, Out> implements Duplex<In, Out> {
  readonly #inbox = new Queue<In>();
  readonly #credit = new ByteSemaphore(initialCreditBytes);
  readonly #unsent: ByteSemaphore;
  readonly #abort = new AbortController();
  /** The peer is unauthenticated, so at most two of its requests may be buffered. */
  isUnauthenticated = false;
  #ungrantedBytes = 0;
  #largestFrameBytes = 0;

  constructor(
    private readonly host: MuxStreamHost<In, Out>,
    private readonly limits: Limits,
  ) {
    this.#unsent = new ByteSemaphore(limits.maxUnsentBytes);
  }

  get signal(): AbortSignal {
    return this.#abort.signal;
  }

  get congested(): boolean {
    return this.#credit.exhausted || this.#unsent.exhausted;
  }

  /** What has arrived and has not been read. */
  get backlogBytes(): number {
    return this.#inbox.bytes;
  }

  receive(frame: In): void {
    const cost = this.host.costIn(frame);
    this.#largestFrameBytes = Math.max(this.#largestFrameBytes, cost);
    this.#inbox.push(frame, cost);
    if (this.isUnauthenticated && this.#inbox.bytes > 2 * this.limits.maxAnonymousRequestBytes + envelopeBytes)
      this.fail(overLimit("a tunnel with no live session has sent too much", this.limits, "maxAnonymousRequestBytes"));
    if (this.#inbox.bytes - this.#largestFrameBytes > this.limits.maxTunnelBacklogBytes)
      this.fail(overLimit("the tunnel's reader is too far behind", this.limits, "maxTunnelBacklogBytes"));
  }

  addCredit(bytes: number): void {
    this.#credit.release(bytes);
  }

  async read(): Promise<In | undefined> {
    const frame = await this.#inbox.read();
    if (frame !== undefined) this.#ungrantedBytes += this.host.costIn(frame);
    if (this.#ungrantedBytes >= grantBytes) {
      this.host.grant?.(this.#ungrantedBytes);
      this.#ungrantedBytes = 0;
    }
    return frame;
  }

  post(frame: Out): void {
    const cost = this.host.costOut(frame);
    if (this.host.grant) this.#credit.take(cost);
    this.#unsent.take(cost);
    this.host.post(frame, () => this.#unsent.release(cost));
  }

  ready(): Promise<void> {
    if (!this.#unsent.exhausted) return this.#credit.ready();
    return this.#unsent.ready().then(() => this.#credit.ready());
  }

  /** Fails the waits, and leaves what has arrived to be read. */
  stopSending(reason: VoltError): void {
    this.#credit.fail(reason);
  }

  /** Fails pending reads and waits, and drops what was not read. */
  fail(reason: VoltError): void {
    this.#inbox.fail(reason);
    this.#credit.fail(reason);
    this.#unsent.fail(reason);
    this.#abort.abort(reason);
  }
}
