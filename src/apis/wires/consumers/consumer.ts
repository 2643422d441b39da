import { randomUUID } from "node:crypto";
import { Notifier } from "../../../base/async/notifier.js";
import { Code, toVoltError, unavailable, VoltError } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import type { Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import {
  type ConsumeRequestSchema,
  type ConsumeResponseSchema,
  ConsumerMode,
} from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { StreamCall } from "../../../rpc/route.js";
import { Cursor, type Page } from "../log/cursor.js";
import { type LogRef, requireLog } from "../log/logs.js";
import { endOf, messageAt, type Segment, type WireMessageInit } from "../log/segment.js";
import type { WireParts } from "../parts.js";
import { deadLetterLog, deadLetters } from "./dead-letters.js";
import { type ConsumerRecord, type ConsumerSettings, consumerRecords, type Gap } from "./records.js";
import { Unacknowledged } from "./unacknowledged.js";

export type ConsumeCall = StreamCall<typeof ConsumeRequestSchema, typeof ConsumeResponseSchema>;

/** One call of a named consumer. */
export interface Member {
  readonly call: ConsumeCall;
  readonly instance: string;
  /** The wire's end when it opened. Unless it follows, it gets nothing new from there on. */
  readonly openedAt: number;
  readonly follows: boolean;
  /** Wakes the consumer once the call is no longer congested. */
  readonly wakeWhenReady: () => void;
  readonly reportedGaps: WeakSet<Gap>;
  credit: number;
  /** "opening" until it has been answered, and then "behind" until it has been told that it has caught up. */
  state: "opening" | "behind" | "caught up";
}

/** A reader that never acknowledges a gap still hears of the latest. */
const maxGaps = 64;

export function ackWaitOf({ ackWaitMs, mode }: ConsumerSettings, limits: Limits): number {
  return ackWaitMs ?? (mode === ConsumerMode.SHARED ? limits.sharedAckWaitMs : 0);
}

/** A named consumer while it has calls. It hands each message to one of them, until one has acknowledged it. */
export class Consumer {
  /** In the order in which they came. */
  readonly members: Member[] = [];
  settings: ConsumerSettings;
  readonly #open: Unacknowledged<Member>;
  readonly #cursor: Cursor;
  readonly #id = randomUUID();
  readonly #closing = new AbortController();
  readonly #notifier = new Notifier(this.#closing.signal);
  /** As `ConsumerRecord.next`. The cursor is ahead of it while a page is on its way into `#open`. */
  #next: number;
  readonly #early: Set<number>;
  #gaps: readonly Gap[];
  #givenUp: number;
  #nextMember = 0;
  #timer: NodeJS.Timeout | undefined;
  #queuedSave: Promise<void> | undefined;
  /** Its stored record has been replaced. */
  #superseded = false;

  constructor(
    private readonly parts: WireParts,
    private readonly log: LogRef,
    private readonly key: string,
    private readonly name: string,
    { next, unacknowledged, early, gaps = [], givenUp, writer: _, ...settings }: ConsumerRecord,
    /** The stored record that it goes on from. */
    private base: Pick<ConsumerRecord, "writer"> | undefined,
    private readonly onClose: () => void,
  ) {
    this.settings = settings;
    this.#next = next;
    this.#givenUp = givenUp;
    this.#early = new Set(early);
    this.#gaps = gaps;
    this.#open = new Unacknowledged(unacknowledged);
    this.#cursor = new Cursor(parts, log, next);
    parts.feeds.join(log.wireId, this.#closing.signal, this.#notifier.notify);
    this.#run().catch((error: unknown) => this.close(toVoltError(error)));
  }

  get record(): ConsumerRecord {
    const position = { next: this.#next, unacknowledged: this.#open.ranges(), early: [...this.#early] };
    return { ...this.settings, ...position, gaps: this.#gaps, givenUp: this.#givenUp };
  }

  get remaining(): number {
    return this.#cursor.end - this.#next - this.#early.size + this.#open.dueCount;
  }

  readonly wake = (): void => this.#notifier.notify();

  /** Resolves when that is on disk. A message that went to another call meanwhile is done all the same. */
  acknowledge(sequences: readonly bigint[]): Promise<void> {
    const { limits } = this.parts;
    const { end } = this.#cursor;
    for (const sequence of sequences.map(Number)) {
      if (this.#gaps.length > 0) this.#gaps = this.#gaps.filter(([first]) => first !== sequence);
      if (sequence < this.#next || sequence >= end) this.#open.settle(sequence);
      else if (this.#early.size < limits.maxUnacknowledged) this.#early.add(sequence);
      else
        throw overLimit("too many messages are acknowledged before they were delivered", limits, "maxUnacknowledged");
    }
    this.wake();
    return this.#save();
  }

  refuse(member: Member, sequences: readonly bigint[]): void {
    for (const sequence of sequences) this.#open.takeBack(Number(sequence), member);
    this.wake();
  }

  /** Unless the call `stopped` in good order, what it holds counts as a failed delivery. */
  leave(member: Member, stopped: boolean): Promise<void> {
    const index = this.members.indexOf(member);
    if (index < 0) return Promise.resolve();
    this.members.splice(index, 1);
    this.#open.takeAllFrom(member, !stopped);
    this.wake();
    return this.#save();
  }

  /** With `superseded`, it writes nothing more. */
  close(reason: VoltError, superseded = false): void {
    this.#superseded ||= superseded;
    if (this.#closing.signal.aborted) return;
    this.#closing.abort(reason);
    clearTimeout(this.#timer);
    this.onClose();
    for (const { call } of this.members.splice(0)) call.abort(reason);
  }

  put(tx: Transaction): void {
    if (this.#superseded) throw this.#closing.signal.reason;
    requireLog(tx, this.log);
    const stored = tx.get(consumerRecords, this.key);
    const writer = this.#id;
    if (stored?.writer !== writer && (!stored !== !this.base || stored?.writer !== this.base?.writer))
      throw unavailable("the consumer was changed through another member of the pool; try again");
    tx.put(consumerRecords, this.key, { ...this.record, writer });
    tx.afterCommit(() => {
      this.base = { writer };
    });
  }

  #save(): Promise<void> {
    if (this.#closing.signal.aborted) return Promise.reject(this.#closing.signal.reason);
    this.#queuedSave ??= this.parts.store
      .write((tx) => {
        this.#queuedSave = undefined;
        this.put(tx);
        // Only here, so that whoever opens or moves it next comes after this save.
        if (this.members.length === 0) this.close(new VoltError(Code.Cancelled, "the consumer has no calls"));
      })
      .catch((error: unknown) => {
        this.close(toVoltError(error), true);
        throw error;
      });
    return this.#queuedSave;
  }

  async #run(): Promise<void> {
    for (;;) {
      await this.#notifier.next();
      for (let served = true; served; ) {
        this.#expire();
        served = false;
        const active = this.members.slice(0, this.settings.mode === ConsumerMode.SHARED ? undefined : 1);
        const first = this.#nextMember % Math.max(1, active.length);
        for (const member of [...active.slice(first), ...active.slice(0, first)]) {
          if (!(await this.#serve(member, active.length))) continue;
          served = true;
          this.#nextMember = active.indexOf(member) + 1;
        }
      }
    }
  }

  /** Returns whether there was anything to do for this call. */
  async #serve(member: Member, sharers: number): Promise<boolean> {
    const { call, credit, follows, openedAt } = member;
    this.#closing.signal.throwIfAborted();
    if (member.state === "opening" || !this.members.includes(member)) return false;
    this.#reportGaps(member);
    const due = this.#open.firstDue();
    if (member.state === "behind" && !due && this.#next >= openedAt) {
      member.state = "caught up";
      call.post({ caughtUp: true });
    }
    if (credit <= 0) return false;
    if (call.congested) {
      member.wakeWhenReady();
      return false;
    }
    const share = Math.min(credit, Math.max(1, Math.ceil(this.remaining / sharers)));
    if (due) {
      const [from, to] = due;
      await this.#deliver(member, from, await new Cursor(this.parts, this.log, from).next(share, to));
      return true;
    }
    const from = this.#next;
    const until = follows ? this.#cursor.end : openedAt;
    const room = this.parts.limits.maxUnacknowledged - this.#open.size;
    if (from >= until || room <= 0) return false;
    const page = await this.#cursor.next(Math.min(share, room), until);
    for (let sequence = from + page.missed; sequence < this.#cursor.position; sequence++)
      if (!this.#early.has(sequence)) this.#open.add(sequence);
    this.#next = this.#cursor.position;
    for (const sequence of this.#early) if (sequence < this.#next) this.#early.delete(sequence);
    await this.#deliver(member, from, page);
    return true;
  }

  async #deliver(member: Member, from: number, { missed, segments }: Page): Promise<void> {
    const { maxDeliveries } = this.settings;
    if (missed > 0) {
      for (let due = this.#open.firstDue(); due && due[0] < from + missed; due = this.#open.firstDue())
        for (let sequence = due[0]; sequence < Math.min(due[1], from + missed); sequence++) this.#open.settle(sequence);
      this.#gaps = [...this.#gaps, [from, missed] as const].slice(-maxGaps);
    }
    if (!this.members.includes(member)) return;
    this.#reportGaps(member);
    const messages: WireMessageInit[] = [];
    const exhausted: [Segment, number][] = [];
    for (const segment of segments) {
      for (let sequence = segment.first; sequence < endOf(segment); sequence++) {
        const before = this.#open.deliveriesIfDue(sequence);
        if (before === undefined) continue;
        if (maxDeliveries > 0 && before >= maxDeliveries) exhausted.push([segment, sequence]);
        else {
          const deliveries = this.#open.hand(sequence, member, performance.now());
          messages.push({ ...messageAt(segment, sequence - segment.first), deliveries });
        }
      }
    }
    member.credit -= messages.length;
    if (messages.length > 0) member.call.post({ messages, remaining: BigInt(this.remaining - exhausted.length) });
    if (exhausted.length > 0) await this.#giveUp(member, exhausted);
  }

  #reportGaps({ call, reportedGaps }: Member): void {
    for (const gap of this.#gaps) {
      if (!reportedGaps.has(gap)) call.post({ gap: { firstSequence: BigInt(gap[0]), count: BigInt(gap[1]) } });
      reportedGaps.add(gap);
    }
  }

  /** The messages leave the consumer and enter the dead-letter wire in one step. On a pool they enter it first. */
  async #giveUp({ call }: Member, exhausted: readonly [Segment, number][]): Promise<void> {
    const { store, logs } = this.parts;
    const stillDue = (): [Segment, number][] =>
      this.#closing.signal.aborted ? [] : exhausted.filter(([, sequence]) => this.#open.deliveriesIfDue(sequence));
    const targetIn = (reader: Reader): LogRef | undefined =>
      deadLetterLog(reader, this.parts, call.caller, this.settings, this.log.wireId);
    const origin = { producer: call.caller.principal, producerName: this.name, via: [] };
    const settle = (still: readonly [Segment, number][]): void => {
      for (const [, sequence] of still) this.#open.settle(sequence);
      this.#givenUp += still.length;
    };
    const inOneStep = (tx: Transaction): [Segment, number][] => {
      const still = stillDue();
      if (still.length === 0) return still;
      const target = targetIn(tx);
      if (target) logs.append(tx, target, origin, deadLetters(still));
      settle(still);
      this.put(tx);
      return still;
    };
    const inTwoSteps = async (): Promise<[Segment, number][]> => {
      const still = stillDue();
      if (still.length === 0) return still;
      const target = targetIn(store);
      if (target) await logs.write(target, (tx) => logs.append(tx, target, origin, deadLetters(still)));
      settle(still);
      await this.#save();
      return still;
    };
    const gone = await (logs.isExternal ? inTwoSteps() : store.write(inOneStep)).catch((error: unknown) => {
      // What is in memory may be ahead of the disk, and must not be saved.
      this.close(toVoltError(error), true);
      throw error;
    });
    for (const [, sequence] of gone) call.post({ gap: { firstSequence: BigInt(sequence), count: 1n, givenUp: true } });
  }

  /** Takes back what has been held too long, and wakes when the next will have been. */
  #expire(): void {
    const waitMs = ackWaitOf(this.settings, this.parts.limits);
    clearTimeout(this.#timer);
    if (waitMs === 0 || this.#closing.signal.aborted) return;
    this.#open.takeAllUpTo(performance.now() - waitMs);
    const { oldestMs } = this.#open;
    if (oldestMs !== undefined)
      this.#timer = setTimeout(this.wake, Math.min(2 ** 30, oldestMs + waitMs - performance.now()));
  }
}
