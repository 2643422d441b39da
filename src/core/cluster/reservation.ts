import { setTimeout as sleep } from "node:timers/promises";
import { DiscardPolicy, type StreamInfo } from "@nats-io/jetstream";
import type { JetStream } from "./jetstream.js";
import { ApiCode, hasApiCode, isFull } from "./refusals.js";

const KiB = 1024;
const MiB = 1024 * KiB;
/** A message's subject, headers, envelope and record, at most. */
export const messageOverheadBytes = 512;
/** Within a record's length of max_bytes, NATS 2.9 drops the oldest message where it should refuse the new one. */
const marginBytes = 2 * KiB;
/** How long other members and servers are given to hear of a change. */
const settleMs = 200;

/** What ordinary writes leave free in a stream of this size, for the writes that make room. */
const reserveOf = (bytes: number): number => Math.min(Math.max(bytes / 8, 16 * KiB), 16 * MiB);

export interface ReservationOptions {
  /** Whether its messages are written again anyway, so that it may be changed without a lock. */
  readonly isRenewed?: boolean;
  /** Runs before it takes more of JetStream's room, with the bytes that it is about to hold. */
  readonly beforeGrowth?: (bytes: number) => Promise<void>;
}

/**
 * A stream's max_bytes, which is raised as the stream fills. JetStream grants no more in all than it has, so no stream can
 * take another's room. NATS drops the oldest messages if the value is ever set below the content, hence the lock.
 */
export class Reservation {
  /** As of the last refresh, plus what this member has written and read since. */
  usedBytes = 0;
  /** Undefined until the first refresh. Not positive if the stream has none. */
  #maxBytes: number | undefined;

  constructor(
    private readonly engine: JetStream,
    private readonly stream: string,
    private readonly options: ReservationOptions = {},
  ) {}

  /** For a new stream's configuration. */
  initial(bytes: number): { max_bytes: number; discard: DiscardPolicy } {
    return { max_bytes: this.engine.limitsStreams === false ? -1 : bytes, discard: DiscardPolicy.New };
  }

  async refresh(): Promise<void> {
    await this.engine.withRetry(() => this.#info());
  }

  note({ config, state }: StreamInfo): void {
    this.#maxBytes = config.max_bytes;
    this.usedBytes = state.bytes;
  }

  /** Whether there is room as far as this member knows. */
  fits(bytes: number, mayUseReserve = false): boolean {
    if (this.#maxBytes === undefined) return false;
    if (this.#maxBytes <= 0) return mayUseReserve || !this.engine.limitsStreams;
    return this.#needed(bytes, mayUseReserve) <= this.#maxBytes;
  }

  /** Makes room for this many more bytes, or throws RESOURCE_EXHAUSTED. */
  async require(bytes: number, mayUseReserve = false): Promise<void> {
    if (this.fits(bytes, mayUseReserve)) return;
    await this.refresh();
    if (this.fits(bytes, mayUseReserve)) return;
    await this.options.beforeGrowth?.(this.usedBytes + bytes);
    await this.#change(async (info) => {
      if (!this.fits(bytes, mayUseReserve)) await this.#grow(info, bytes, mayUseReserve);
    });
  }

  /** Runs a write. If other members have filled the stream unseen, it makes room and runs it again. */
  async write<T>(bytes: number, publish: () => Promise<T>): Promise<T> {
    const result = await publish().catch(async (error: unknown) => {
      if (!hasApiCode(error, ApiCode.storeFailed)) throw error;
      await this.refresh();
      await this.require(bytes + messageOverheadBytes);
      return publish();
    });
    this.usedBytes += bytes + messageOverheadBytes;
    return result;
  }

  /** Takes the max_bytes away. */
  lift(): Promise<void> {
    return this.#change(async () =>
      this.note(await this.engine.manager.streams.update(this.stream, { max_bytes: -1 })),
    );
  }

  /** Gives the stream another number of replicas. */
  async resize(replicas: number | undefined): Promise<void> {
    if (replicas === undefined) return;
    if ((await this.engine.withRetry(() => this.#info())).config.num_replicas === replicas) return;
    await this.#change(async () =>
      this.note(await this.engine.manager.streams.update(this.stream, { num_replicas: replicas })),
    );
  }

  /** An update writes the whole configuration. Each try takes the lock anew, since a lock expires. */
  #change(update: (info: StreamInfo) => Promise<void>): Promise<void> {
    const { engine } = this;
    const attempt = async (): Promise<void> => update(await this.#info());
    return engine.withRetry(() => (this.options.isRenewed ? attempt() : engine.withLock(this.stream, attempt)));
  }

  async #grow({ config, state }: StreamInfo, bytes: number, mayUseReserve: boolean): Promise<void> {
    if (config.max_bytes <= 0 && !this.options.isRenewed) {
      // Nothing bounds what is being written to it yet. Each member stops once it knows that the stream is to be limited.
      await sleep(settleMs);
      if ((await this.#info()).state.last_seq !== state.last_seq) throw new Error("the stream is still being written");
    }
    const least = Math.ceil(this.#needed(bytes, mayUseReserve));
    const extra = Math.max(least / 4, Math.min(least, 16 * MiB));
    const sizes = [least + extra, least + extra / 8, least].map(Math.ceil);
    for (const size of sizes) {
      try {
        await this.engine.manager.streams.update(this.stream, { max_bytes: size, discard: DiscardPolicy.New });
        // A replica that has yet to hear of it would refuse what its leader takes.
        if (config.num_replicas > 1 && config.max_bytes > 0 && this.#needed(bytes, true) > config.max_bytes)
          await sleep(settleMs);
        this.#maxBytes = size;
        return;
      } catch (error) {
        if (size === least || !isFull(error)) throw error;
      }
    }
  }

  #needed(bytes: number, mayUseReserve: boolean): number {
    const total = this.usedBytes + bytes;
    return total + marginBytes + (mayUseReserve ? 0 : reserveOf(total));
  }

  async #info(): Promise<StreamInfo> {
    const info = await this.engine.manager.streams.info(this.stream);
    this.note(info);
    return info;
  }
}
