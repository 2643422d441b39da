import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { Notifier } from "../../base/async/notifier.js";
import { unavailable } from "../../base/errors.js";
import { fieldsOf } from "../../base/json/payloads.js";
import type { Job } from "../../core/jobs/authorization.js";
import { answerInTime, type JobRunner } from "../../core/jobs/supervisor.js";
import { jsonTable } from "../../core/store/table.js";
import {
  MessageAPI,
  type NewMessageSchema,
  OnMissing,
  type ProduceRequestSchema,
  type ProduceResponse,
} from "../../gen/voltmesh/v1/message_api_pb.js";
import type { ClientStream } from "../../rpc/exchange.js";
import type { PeerContact } from "../../rpc/peer-contact.js";
import type { Caller } from "../../rpc/route.js";
import { Cursor } from "./log/cursor.js";
import type { LogRef } from "./log/logs.js";
import { endOf, type Item, type Segment } from "./log/segment.js";
import type { WireParts } from "./parts.js";
import { progressSaver } from "./wire-jobs.js";

type ProduceStream = ClientStream<ProduceResponse, MessageInitShape<typeof ProduceRequestSchema>>;

export interface ForwardRecord extends LogRef, PeerContact {
  readonly id: string;
  readonly maker: Caller;
  readonly nodeId: string;
  readonly targetId: string;
  readonly targetName: string;
  readonly latestOnly: boolean;
  readonly keyField: string;
  /** Missing in what an earlier release stored. */
  readonly producerName?: string | undefined;
  /** The sequence number that it began at. */
  readonly start: number;
  /** The other node's last known position. Only the mark that it returns decides what is sent. */
  readonly acknowledged: number;
  readonly lost: number;
  /** Up to here `lost` has been counted. */
  readonly lostUntil: number;
}

/** By log and id. Stored apart from the resource, so that no save or copy can make the node dial anything. */
export const forwardRecords = jsonTable<ForwardRecord>("wire-forwards");

export function jobOf({ wireId, nodeId, maker }: ForwardRecord): Job {
  return { kind: "wire forward", resourceId: wireId, nodeId, maker };
}

/**
 * Keeps sending one wire's messages to a wire on another node. With each batch that node stores a mark, the number and
 * time of the last message, and each new call starts after it. So no crash on either side doubles or drops a message.
 */
export class WireForwarder implements JobRunner {
  readonly job: Job;
  lastError = "";
  connected = false;
  #acknowledgedAtStart: number;
  readonly #saveProgress: () => void;

  constructor(
    private readonly parts: WireParts,
    public record: ForwardRecord,
  ) {
    this.job = jobOf(record);
    this.#acknowledgedAtStart = record.acknowledged;
    this.#saveProgress = progressSaver(parts, forwardRecords, record, () => {
      const { acknowledged, lost, lostUntil } = this.record;
      return { acknowledged, lost, lostUntil };
    });
  }

  requireRights(): void {
    const { store, policy } = this.parts;
    const { wireId, maker } = this.record;
    policy.requirePrivilege(store, maker, "volt:forward-wire");
    policy.require(store, maker, Action.subscribe, wireId, "the wire");
  }

  afterAttempt(lastedMs: number): number {
    const heldMs = this.connected ? lastedMs : 0;
    const hasProgressed = this.record.acknowledged !== this.#acknowledgedAtStart;
    this.connected = false;
    this.#acknowledgedAtStart = this.record.acknowledged;
    return hasProgressed ? Number.POSITIVE_INFINITY : heldMs;
  }

  onNewError(cause: string): void {
    this.parts.log.warn({ wireId: this.record.wireId, cause }, "a wire is not being forwarded; will keep trying");
  }

  async attempt(attempt: AbortController): Promise<void> {
    const { feeds, logs, retention, limits } = this.parts;
    const { wireId, latestOnly } = this.record;
    const { signal } = attempt;
    await logs.hold(wireId, signal);
    const { stream, mark } = await answerInTime(limits, attempt, this.#open(signal));
    await retention.trim(wireId, signal);
    const cursor = new Cursor(this.parts, this.record, await this.#sequenceAfter(mark));
    this.connected = true;
    this.#note({ acknowledged: cursor.position });
    if (cursor.position >= cursor.end) this.lastError = "";
    this.#readAnswers(stream).catch((error: unknown) => attempt.abort(error));

    const notifier = new Notifier(signal);
    feeds.join(wireId, signal, notifier.notify);
    for (;;) {
      const until = cursor.end;
      if (cursor.position >= until) await notifier.next();
      const latest = latestOnly ? await this.#latestUpTo(cursor.position, until, signal) : undefined;
      while (cursor.position < until) {
        signal.throwIfAborted();
        const { missed, segments } = await cursor.next(limits.maxBatchMessages, until);
        if (missed > 0) this.#lose(missed, segments[0]?.first ?? cursor.position, "retention removed them first");
        const isAtHopLimit = ({ via }: Segment): boolean => via.length >= limits.maxForwardHops;
        for (const segment of segments.filter(isAtHopLimit))
          this.#lose(segment.items.length, endOf(segment), "they have reached maxForwardHops");
        for (const batch of this.#batchesOf(
          segments.filter((segment) => !isAtHopLimit(segment)),
          latest,
        ))
          stream.post(batch);
        await stream.ready();
      }
    }
  }

  async #open(signal: AbortSignal): Promise<{ stream: ProduceStream; mark: string }> {
    const { id, targetId: wireId, targetName: name, producerName } = this.record;
    const peer = await this.parts.peers.join(this.record, signal);
    const stream = await peer.service(MessageAPI).produce({ signal });
    const wire = { wireId, name, onMissing: name ? OnMissing.CREATE : OnMissing.UNKNOWN };
    stream.post({ open: { wire, name: producerName || `forward ${id}`, requirePersistent: true } });
    return { stream, mark: (await stream.read())?.mark ?? "" };
  }

  async #readAnswers(stream: ProduceStream): Promise<never> {
    for (let answer = await stream.read(); answer; answer = await stream.read()) {
      const { sequence } = parseMark(answer.mark);
      this.lastError = "";
      if (sequence > 0) this.#note({ acknowledged: sequence + 1 });
    }
    throw unavailable("the other node ended the call");
  }

  /** Where to resume. If this wire never had the marked message, it has been restored, and its numbers reused. */
  async #sequenceAfter(mark: string): Promise<number> {
    const { store, logs, log } = this.parts;
    const { sequence, timeMs } = parseMark(mark);
    if (sequence === 0) return this.record.start;
    const { next, firstMs } = logs.stateOf(store, this.record);
    const [segment] = await logs.read(this.record, sequence, 1);
    const isKnown =
      segment?.first === sequence ? segment.timeMs === timeMs : sequence < next && (!segment || firstMs >= timeMs);
    if (isKnown) return sequence + 1;
    log.warn(
      { wireId: this.record.wireId },
      "the other node is ahead of this wire, which has been restored; forwarding goes on by time",
    );
    return Math.max(this.record.start, await logs.sequenceAt(this.record, timeMs + 1));
  }

  /** The last sequence number of each key. Past the limit on keys, every message with a further one is sent. */
  async #latestUpTo(from: number, until: number, signal: AbortSignal): Promise<Map<string, number>> {
    const latest = new Map<string, number>();
    for (const cursor = new Cursor(this.parts, this.record, from); cursor.position < until; ) {
      signal.throwIfAborted();
      for (const { first, items } of (await cursor.next(Number.POSITIVE_INFINITY, until)).segments) {
        for (const [index, item] of items.entries()) {
          const key = this.#keyOf(item);
          if (key && (latest.has(key) || latest.size < this.parts.limits.maxForwardKeys))
            latest.set(key, first + index);
        }
      }
    }
    return latest;
  }

  #keyOf({ key, payload }: Item): string {
    const { keyField } = this.record;
    const text = keyField ? (fieldsOf(payload)?.(keyField)?.json() ?? "") : key;
    return text.length <= this.parts.limits.maxNameBytes ? text : "";
  }

  /** One batch for each series of segments with the same `via`. */
  *#batchesOf(
    segments: readonly Segment[],
    latest: Map<string, number> | undefined,
  ): Iterable<MessageInitShape<typeof ProduceRequestSchema>> {
    let messages: MessageInitShape<typeof NewMessageSchema>[] = [];
    for (const [index, segment] of segments.entries()) {
      for (const [offset, item] of segment.items.entries()) {
        const sequence = segment.first + offset;
        if (latest && (latest.get(this.#keyOf(item)) ?? sequence) !== sequence) continue;
        const { payload, key, producedMs } = item;
        messages.push({
          payload,
          key,
          produced: BigInt(producedMs || segment.timeMs),
          sourceSequence: BigInt(sequence),
        });
      }
      if (messages.length === 0 || segments[index + 1]?.via.join() === segment.via.join()) continue;
      yield { messages, mark: `${endOf(segment) - 1}@${segment.timeMs}`, via: [...segment.via, this.record.logId] };
      messages = [];
    }
  }

  #lose(count: number, until: number, cause: string): void {
    const { wireId, lost, lostUntil } = this.record;
    const fresh = Math.min(count, until - lostUntil);
    if (fresh <= 0) return;
    this.parts.log.warn({ wireId, count: fresh, cause }, "messages could not be forwarded");
    this.#note({ lost: lost + fresh, lostUntil: until });
  }

  #note(changes: Partial<Pick<ForwardRecord, "acknowledged" | "lost" | "lostUntil">>): void {
    this.record = { ...this.record, ...changes };
    this.#saveProgress();
  }
}

/** The mark comes from the other node, so it is untrusted. */
function parseMark(mark: string): { sequence: number; timeMs: number } {
  const [, sequence = 0, timeMs = 0] = /^(\d{1,15})@(\d{1,15})$/.exec(mark) ?? [];
  return { sequence: Number(sequence), timeMs: Number(timeMs) };
}
