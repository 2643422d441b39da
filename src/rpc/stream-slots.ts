import { untilAborted } from "../base/async/abort.js";
import type { VoltError } from "../base/errors.js";
import { type Limits, overLimit } from "../base/limits.js";
import type { Exchange } from "./exchange.js";

/** One in this many of a connection's calls is reserved for unary calls, so that those still reach the node. */
const reservedShare = 64;

/** What the slots need of a streaming call. */
export interface StreamingCall {
  readonly signal: AbortSignal;
  abort(reason: VoltError): void;
}

interface Waiter {
  admit(): void;
  refuse(reason: VoltError): void;
}

export interface StreamSlot {
  /** Set if the call has to wait. It rejects if no stream of the connection ends meanwhile. */
  readonly ready?: Promise<void> | undefined;
  /** The call is a subscription whose caller has half-closed it, and may have stopped listening. */
  markHalfClosed(): void;
  release(): void;
}

/**
 * Keeps streams that a caller has abandoned from using up its calls. The official client unsubscribes by half-closing,
 * while grpcurl half-closes and listens on. So a half-closed subscription lasts until its slot is needed.
 */
export class StreamSlots {
  /** The error of a half-closed subscription that is evicted. */
  readonly evicted: VoltError;
  readonly #ofConnections = new WeakMap<object, ConnectionSlots>();
  readonly #halfClosedOfSessions = new Map<string, Set<StreamingCall>>();

  constructor(private readonly limits: Limits) {
    const what = "this half-closed stream made way for newer ones";
    this.evicted = overLimit(what, limits, "maxCallsPerConnection", "end a stream with `stop`, or leave it open");
  }

  take(
    call: StreamingCall,
    { connection, credentials }: Exchange,
    sessionId: string | undefined,
  ): StreamSlot | undefined {
    if (connection) {
      const slots = this.#ofConnections.get(connection) ?? new ConnectionSlots(this.limits, this.evicted);
      this.#ofConnections.set(connection, slots);
      return slots.take(call);
    }
    // The pool's member that was dialled counts a call that it forwards.
    return credentials.tunnelled && !credentials.crossed && sessionId ? this.#inTunnel(call, sessionId) : undefined;
  }

  /** A relay or a WebSocket refuses a Volt tunnel before the node sees it, so eviction starts at half their limit. */
  #inTunnel(call: StreamingCall, sessionId: string): StreamSlot {
    const { maxTunnelsPerCaller, maxCallsPerConnection } = this.limits;
    const sessions = this.#halfClosedOfSessions;
    return {
      markHalfClosed: () => {
        const halfClosed = (sessions.get(sessionId) ?? new Set()).add(call);
        sessions.set(sessionId, halfClosed);
        const [oldest = call] = halfClosed;
        if (halfClosed.size <= Math.min(maxTunnelsPerCaller, maxCallsPerConnection) / 2) return;
        halfClosed.delete(oldest);
        oldest.abort(this.evicted);
      },
      release() {
        sessions.get(sessionId)?.delete(call);
        if (sessions.get(sessionId)?.size === 0) sessions.delete(sessionId);
      },
    };
  }
}

/** The streams of one HTTP/2 connection. A client whose connection is full sends no more calls, and is not told why. */
class ConnectionSlots {
  readonly #open = new Set<StreamingCall>();
  readonly #halfClosed = new Set<StreamingCall>();
  readonly #waiting = new Map<StreamingCall, Waiter>();
  readonly #capacity: number;
  #stallTimer: NodeJS.Timeout | undefined;
  /** Set from a wait in which no stream ended, until one does. */
  #refusal: VoltError | undefined;

  constructor(
    private readonly limits: Limits,
    private readonly evicted: VoltError,
  ) {
    const { maxCallsPerConnection } = limits;
    this.#capacity = Math.max(1, maxCallsPerConnection - Math.ceil(maxCallsPerConnection / reservedShare));
  }

  take(call: StreamingCall): StreamSlot {
    if (this.#open.size >= this.#capacity) this.#displaceOldest();
    const hasFreeSlot = this.#open.size < this.#capacity;
    if (hasFreeSlot) this.#open.add(call);
    return {
      ready: hasFreeSlot ? undefined : this.#wait(call),
      markHalfClosed: () => {
        if (this.#open.has(call)) this.#halfClosed.add(call);
        if (this.#waiting.size > 0) this.#displaceOldest();
      },
      release: () => this.#release(call),
    };
  }

  #wait(call: StreamingCall): Promise<void> {
    if (this.#refusal) return Promise.reject(this.#refusal);
    this.#stallTimer ??= setTimeout(() => this.#refuseWaiting(), this.limits.handshakeMs / 3).unref();
    return untilAborted(call.signal, new Promise((admit, refuse) => this.#waiting.set(call, { admit, refuse })));
  }

  #refuseWaiting(): void {
    const what = "this connection has too many streams open";
    this.#refusal = overLimit(what, this.limits, "maxCallsPerConnection", "end those that are no longer needed");
    for (const waiter of this.#waiting.values()) waiter.refuse(this.#refusal);
  }

  #displaceOldest(): void {
    const [oldest] = this.#halfClosed;
    if (!oldest) return;
    this.#release(oldest);
    oldest.abort(this.evicted);
  }

  #release(call: StreamingCall): void {
    this.#waiting.delete(call);
    this.#halfClosed.delete(call);
    if (this.#open.delete(call)) {
      this.#refusal = undefined;
      this.#stallTimer?.refresh();
      this.#admitNext();
    }
    if (this.#waiting.size > 0) return;
    clearTimeout(this.#stallTimer);
    this.#stallTimer = undefined;
  }

  #admitNext(): void {
    const [next] = this.#waiting;
    if (!next) return;
    const [call, waiter] = next;
    this.#waiting.delete(call);
    this.#open.add(call);
    waiter.admit();
  }
}
