import { Action } from "../../../base/actions.js";
import { untilAborted } from "../../../base/async/abort.js";
import { Notifier } from "../../../base/async/notifier.js";
import { asBuffer } from "../../../base/buffers.js";
import { Code, hasCode, invalid, messageOf, permissionDenied, quote } from "../../../base/errors.js";
import { checkName } from "../../../base/names.js";
import type { Job } from "../../../core/jobs/authorization.js";
import type { JobRunner } from "../../../core/jobs/supervisor.js";
import { keyOf } from "../../../core/store/table.js";
import { Cursor } from "../log/cursor.js";
import type { Item, Origin } from "../log/segment.js";
import type { WireParts } from "../parts.js";
import { progressSaver } from "../wire-jobs.js";
import { WireWriter } from "../wire-writer.js";
import { topicFor } from "./addresses.js";
import { BrokerConnection, type BrokerSettings, type Receiver } from "./connection.js";
import { type BridgeProgress, type BridgeRecord, bridgeJobOf, bridgeRecords } from "./records.js";

/** A packet's bytes besides its topic and payload. */
const packetOverheadBytes = 10;

export function requireBridgeRights({ store, policy, secretReader }: WireParts, record: BridgeRecord): void {
  const { wireId, maker, topics, publishTopic, passwordSecretId } = record;
  policy.requirePrivilege(store, maker, "volt:bridge-wire");
  if (topics.length > 0) policy.require(store, maker, Action.publish, wireId, "the wire");
  if (publishTopic) policy.require(store, maker, Action.subscribe, wireId, "the wire");
  if (passwordSecretId) secretReader.require(maker, passwordSecretId, "the password's secret");
}

/** Keeps one wire connected to one broker. Neither side forgets a message before the other has acknowledged it. */
export class MqttBridge implements JobRunner {
  readonly job: Job;
  lastError = "";
  connected = false;
  progress: BridgeProgress;
  readonly #saveProgress: () => void;
  readonly #origin: Origin;
  #auditedVersion = 0;

  constructor(
    private readonly parts: WireParts,
    readonly record: BridgeRecord,
  ) {
    const { maker, wireId, url } = record;
    this.job = bridgeJobOf(record);
    this.progress = record.progress;
    this.#saveProgress = progressSaver(parts, bridgeRecords, record, () => ({ progress: this.progress }));
    this.#origin = {
      producer: maker.principal,
      producerName: parts.policy.producerName(parts.store, maker, wireId, url),
      via: [],
    };
  }

  requireRights(): void {
    requireBridgeRights(this.parts, this.record);
  }

  afterAttempt(lastedMs: number): number {
    const heldMs = this.connected ? lastedMs : 0;
    this.connected = false;
    return heldMs;
  }

  onNewError(cause: string): void {
    this.parts.log.warn(
      { wireId: this.record.wireId, broker: this.record.url, cause },
      "an MQTT bridge is down; will keep trying",
    );
  }

  async attempt(attempt: AbortController): Promise<void> {
    const { topics, publishTopic } = this.record;
    const { signal } = attempt;
    const settings = await this.#settings();
    const writer = new WireWriter(this.parts, { signal, abort: (reason) => attempt.abort(reason) }, this.record.wireId);
    try {
      const broker = await BrokerConnection.open(settings, this.parts.limits, attempt, this.#receiver(writer));
      if (topics.length > 0) this.#noteSession(broker.hasSession);
      await untilAborted(signal, broker.subscribe(topics));
      this.connected = true;
      if (publishTopic) await this.#publish(broker, signal);
      this.lastError = "";
      await untilAborted(signal, new Promise(() => {}));
    } finally {
      attempt.abort();
      await writer.finish().catch(() => {});
      if (this.connected && this.#isDeleted) await this.#endSession(settings);
    }
  }

  get #isDeleted(): boolean {
    const { store, logs } = this.parts;
    const { wireId, logId, id } = this.record;
    return logs.find(store, wireId)?.logId !== logId || !store.get(bridgeRecords, keyOf(logId, id));
  }

  async #settings(): Promise<BrokerSettings> {
    const { maker, passwordSecretId, url } = this.record;
    if (!passwordSecretId) return { ...this.record, password: undefined };
    const { version, value } = await this.parts.secretReader.read(
      maker,
      passwordSecretId,
      `for ${url}`,
      this.#auditedVersion,
    );
    this.#auditedVersion = version;
    // `echo` adds a line break, which is no part of a password.
    return { ...this.record, password: Buffer.from(value.toString("latin1").replace(/\r?\n$/, ""), "latin1") };
  }

  /** A message that the wire can never take is counted and acknowledged, or it would hold up all that follow. */
  #receiver(writer: WireWriter): Receiver {
    const { limits } = this.parts;
    const origin = this.#origin;
    return async (packet, done) => {
      if (packet) {
        const item = { payload: Buffer.from(packet.payload), key: packet.topic, producedMs: 0, sourceSequence: 0 };
        try {
          if (item.payload.length > limits.maxWireMessageBytes)
            throw invalid("it", "is larger than maxWireMessageBytes");
          checkName("its topic", item.key, limits);
          return await writer.add({ origin, items: [item], done }, 1);
        } catch (error) {
          if (!hasCode(error, Code.InvalidArgument)) throw error;
          this.#skip(
            1,
            `the wire refused a message of ${quote(item.key)}: ${messageOf(error).replace(/^message 1/, "it")}`,
          );
        }
      }
      await writer.add({ origin, items: [], done }, 1);
    };
  }

  async #publish(broker: BrokerConnection, signal: AbortSignal): Promise<never> {
    const { feeds, retention } = this.parts;
    const { wireId } = this.record;
    await retention.trim(wireId, signal);
    const cursor = new Cursor(this.parts, this.record, this.progress.next);
    const notifier = new Notifier(signal);
    feeds.join(wireId, signal, notifier.notify);
    for (;;) {
      while (cursor.position < cursor.end) {
        const { missed, segments } = await cursor.next(broker.window, cursor.end);
        // What came from this broker does not go back to it.
        const own = segments.filter(({ producerName }) => producerName !== this.#origin.producerName);
        const problems = await untilAborted(
          signal,
          Promise.all(own.flatMap(({ items }) => items.map((item) => this.#send(broker, item)))),
        );
        if (missed > 0) this.#skip(missed, "retention removed them before they were published");
        for (const problem of problems) if (problem) this.#skip(1, problem);
        this.#note({ next: cursor.position });
        this.lastError = "";
      }
      this.lastError = "";
      await notifier.next();
    }
  }

  /** Resolves once the broker has the message, or with why it can never be sent. */
  async #send({ client, maxPacketBytes }: BrokerConnection, { payload, key }: Item): Promise<string | undefined> {
    const topic = topicFor(this.record.publishTopic, key);
    if (!topic) return `the key ${quote(key)} makes no topic`;
    if (payload.length + Buffer.byteLength(topic) + packetOverheadBytes > maxPacketBytes)
      return `a message is over the broker's ${maxPacketBytes} bytes`;
    await client.publishAsync(topic, asBuffer(payload), { qos: 1 }).catch((error: unknown) => {
      throw permissionDenied(`the broker refuses a message to ${quote(topic)}: ${messageOf(error)}`);
    });
    return undefined;
  }

  #noteSession(isResumed: boolean): void {
    const { hasSession, lostSessions } = this.progress;
    if (!hasSession) this.#note({ hasSession: true });
    if (!hasSession || isResumed) return;
    this.parts.log.warn(
      { wireId: this.record.wireId, broker: this.record.url },
      "the broker has lost the bridge's session, and what it kept for it",
    );
    this.#note({ lostSessions: lostSessions + 1 });
  }

  /** Or the broker would queue messages for ever. If that fails, its own limits apply. */
  async #endSession(settings: BrokerSettings): Promise<void> {
    const lifetime = new AbortController();
    await BrokerConnection.open(settings, this.parts.limits, lifetime).catch(() => {});
    lifetime.abort();
  }

  #skip(count: number, cause: string): void {
    if (this.progress.skipped === this.record.progress.skipped)
      this.parts.log.warn(
        { wireId: this.record.wireId },
        "an MQTT bridge passes over messages; `voltmesh wire info` counts them",
      );
    this.#note({ skipped: this.progress.skipped + count, lastSkip: cause });
  }

  #note(changes: Partial<BridgeProgress>): void {
    this.progress = { ...this.progress, ...changes };
    this.#saveProgress();
  }
}
