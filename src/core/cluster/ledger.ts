import { setTimeout as sleep } from "node:timers/promises";
import { failedPrecondition, unavailable, type VoltError } from "../../base/errors.js";
import { overLimit } from "../../base/limits.js";
import { randomId } from "./bus.js";
import { joinFields, splitFields } from "./fields.js";
import type { NatsStream, Stored } from "./stream.js";

/** An entry's position. The id shows if JetStream has lost the entry and given its number to another. */
export interface JournalPosition {
  readonly sequence: number;
  readonly id: string;
}

export const beginning: JournalPosition = { sequence: 0, id: "" };

export interface LedgerEntry<H> {
  readonly position: JournalPosition;
  /** The entry before it. All of its own pieces come after that. */
  readonly base: JournalPosition;
  readonly head: H;
  /** Undefined if it has been purged meanwhile. */
  body(): Promise<Buffer | undefined>;
}

interface EntryHeader<H> {
  readonly format: number;
  readonly id: string;
  readonly base: JournalPosition;
  readonly head: H;
  /** Where the body is, if it did not fit. */
  readonly pieces?: readonly number[] | undefined;
}

/** Rises whenever an older member would misread an entry, or the records in it. */
export const format = 1;
const maxImmediateTries = 4;
/** Half of NATS's shortest election timeout. */
const electionMs = 2000;
const unknown = unavailable("the pool may or may not have stored the write; try again");

/** A chain of entries of any size. JetStream takes one only if it follows the last, which puts all members' writes in one order. */
export class Ledger<H> {
  /** When JetStream was last seen to have what this member has, and on which connection. */
  #lastVerified = { timeMs: Number.NEGATIVE_INFINITY, connection: 0 };
  /** Set until JetStream shows the missing entry again, so that a purge cannot hide the loss. */
  #hasLost = false;

  /** `lost` is thrown if JetStream no longer has the entry that this member has read up to. */
  constructor(
    readonly stream: NatsStream,
    private readonly lost: VoltError,
  ) {}

  /** The next entry that is kept. */
  async after(position: JournalPosition, waitMs?: number): Promise<LedgerEntry<H> | undefined> {
    const entry = await this.from(position.sequence + 1, waitMs);
    if (entry && bypasses(entry, position)) this.#throwLost();
    if (!entry || this.#hasLost) await this.#requireKept(position, waitMs);
    return entry;
  }

  /** Whether JetStream has lost an entry. One that was purged does not count. */
  async lacks(position: JournalPosition): Promise<boolean> {
    const there = await this.from(position.sequence);
    return !there || bypasses(there, position);
  }

  last(waitMs?: number): Promise<LedgerEntry<H> | undefined> {
    return this.stream.read(undefined, waitMs).then((stored) => stored && this.#entryIn(stored));
  }

  /** The first that is kept from a sequence number on. */
  from(sequence: number, waitMs?: number): Promise<LedgerEntry<H> | undefined> {
    return this.stream.read(sequence, waitMs).then((stored) => stored && this.#entryIn(stored));
  }

  /** The first for which `holds` is true, as it must be for all after that. */
  async search(holds: (head: H) => boolean, upTo: number): Promise<LedgerEntry<H> | undefined> {
    let found: LedgerEntry<H> | undefined;
    for (let low = 1, high = upTo, middle = 1; low <= high; middle = Math.floor((low + high) / 2)) {
      const entry = await this.from(middle);
      if (entry && !holds(entry.head)) low = entry.position.sequence + 1;
      // Its base is the one before it, if that is still there.
      else {
        found = entry ?? found;
        high = Math.min(middle - 1, entry?.base.sequence ?? middle);
      }
    }
    return found;
  }

  /** Undefined if another entry came first. If it throws, the entry may or may not be there. */
  async append(
    base: JournalPosition,
    head: H,
    body: Uint8Array,
    mayUseReserve: boolean,
  ): Promise<JournalPosition | undefined> {
    const { stream } = this;
    const { jetStream: engine } = this.stream;
    const id = randomId();
    await stream.reservation.require(stream.sizeOf(body.length), mayUseReserve);
    const pieces = body.length > engine.bus.pieceBytes ? await stream.putPieces(body, id) : undefined;
    const content = joinFields([JSON.stringify({ format, id, base, head, pieces }), pieces ? "" : body]);
    let last = Math.max(base.sequence, ...(pieces ?? []));
    let attempts = 0;
    const sequence = await engine.withRetry(async () => {
      const isInDoubt = attempts++ > 0;
      await this.#requireKept(base);
      let after: number | undefined = base.sequence;
      for (let tries = 0; tries < maxImmediateTries; tries++) {
        const appended = await stream.appendOnce(content, after, last);
        if (appended) return appended;
        const next = await this.from(base.sequence + 1);
        // What came first may be this very entry, whose answer was lost.
        if (next?.position.id === id) return next.position.sequence;
        if (next && isInDoubt && next.base.id !== base.id) throw unknown;
        if (next) return undefined;
        // Only pieces have come, or a write that NATS 2.9 took back for an account's limit. After that it knows no last
        // entry. None lies between the base and `last`, so while that stays the last message, it alone is condition enough.
        const latest = await stream.lastSequence();
        after = latest === last && latest > base.sequence ? undefined : base.sequence;
        last = latest;
      }
      throw new Error("a write is neither stored nor in conflict with another");
    });
    if (sequence === undefined) return undefined;
    engine.bus.send(this.#appendSubject);
    return { sequence, id };
  }

  /** Calls `listener` after another member's append, and on a timer in case a notice is lost. Returns a stop function. */
  watch(listener: () => void): () => void {
    const { bus } = this.stream.jetStream;
    const stopListening = bus.listen(this.#appendSubject, listener);
    const timer = setInterval(listener, bus.limits.poolPollMs);
    return () => {
      stopListening();
      clearInterval(timer);
    };
  }

  /** Runs `attempt` until it does not conflict with another member's write, with `catchUp` in between. */
  async retryOnConflict(attempt: () => Promise<boolean>, catchUp: () => Promise<void>): Promise<void> {
    const { limits } = this.stream.jetStream.bus;
    for (let losses = 0, untilMs = performance.now() + limits.poolWaitMs; !(await attempt()); losses++) {
      if (performance.now() > untilMs)
        throw unavailable(overLimit("other members' writes kept coming first", limits, "poolWaitMs").message);
      if (losses > 1) await sleep(Math.random() * Math.min(losses, 50));
      await catchUp();
    }
  }

  /** JetStream can lose its last entries only by a restart, which takes a new connection or an election. */
  async #requireKept(position: JournalPosition, waitMs?: number): Promise<void> {
    const { connection, limits } = this.stream.jetStream.bus;
    const isFresh =
      connection === this.#lastVerified.connection && performance.now() - this.#lastVerified.timeMs < electionMs;
    if (position.sequence === 0 || (isFresh && !this.#hasLost)) return;
    for (const untilMs = performance.now() + limits.poolAnswerMs; ; await sleep(100)) {
      const there = await this.from(position.sequence, waitMs);
      if (there && (there.position.id === position.id || !(this.#hasLost || bypasses(there, position)))) break;
      // A new leader can be a moment behind.
      if (there || performance.now() > untilMs) this.#throwLost();
    }
    this.#lastVerified = { timeMs: performance.now(), connection };
    this.#hasLost = false;
  }

  #throwLost(): never {
    this.#hasLost = true;
    throw this.lost;
  }

  get #appendSubject(): string {
    return `news.${this.stream.id}`;
  }

  #entryIn({ sequence, content }: Stored): LedgerEntry<H> {
    const [header, inline] = splitFields(content);
    const { format: written, id, base, head, pieces } = JSON.parse(String(header)) as EntryHeader<H>;
    if (written > format) throw failedPrecondition(`the pool's records have format ${written}; upgrade this member`);
    const body = async (): Promise<Buffer | undefined> => (pieces ? this.stream.getPieces(pieces, id) : inline);
    return { position: { sequence, id }, base, head, body };
  }
}

/** Whether an entry at or after a position shows that the chain does not go through it. After a purge, its base is later. */
function bypasses({ position: own, base }: LedgerEntry<unknown>, { sequence, id }: JournalPosition): boolean {
  return own.id !== id && base.id !== id && base.sequence <= sequence;
}
