import { type KV, Kvm } from "@nats-io/kv";
import type { JetStream } from "./jetstream.js";
import { isConflict } from "./refusals.js";
import { Reservation } from "./reservation.js";

const initialBytes = 32 * 1024;

/** What a key holds, if anything, and the revision that a change to it must name. */
export interface BucketEntry<V> {
  readonly value: V | undefined;
  readonly revision: number;
}

/** A JetStream key-value bucket whose values expire unless rewritten. By default no call waits for a leader election. */
export class NatsBucket<V> {
  private constructor(
    private readonly engine: JetStream,
    private readonly name: string,
    private readonly kv: KV,
    private readonly reservation: Reservation,
  ) {}

  static async open<V>(engine: JetStream, purpose: string, lifeMs: number): Promise<NatsBucket<V>> {
    const name = `voltmesh-${engine.bus.poolName}-${purpose}`;
    const reservation = new Reservation(engine, `KV_${name}`, { isRenewed: true });
    const { max_bytes } = reservation.initial(initialBytes);
    const options = { history: 1, ttl: lifeMs, replicas: engine.defaultReplicas, max_bytes };
    const kv = await engine.withRetry(() => new Kvm(engine.client).create(name, options));
    await reservation.resize(engine.replicas);
    return new NatsBucket(engine, name, kv, reservation);
  }

  /** Any replica may answer, so it can be a little behind. */
  async get(key: string): Promise<BucketEntry<V>> {
    const entry = await this.engine.withRetry(() => this.kv.get(key), 0);
    const sealed = entry?.operation === "PUT" ? entry.value : undefined;
    return { value: sealed && this.engine.bus.cipher.openJson<V>(sealed, key), revision: entry?.revision ?? 0 };
  }

  /** Those of deleted values too. */
  async keys(waitMs = 0): Promise<string[]> {
    const { streams } = this.engine.manager;
    const { state } = await this.engine.withRetry(
      () => streams.info(`KV_${this.name}`, { subjects_filter: ">" }),
      waitMs,
    );
    return Object.keys(state.subjects ?? {}).map((subject) => subject.slice(subject.lastIndexOf(".") + 1));
  }

  /** With no value it deletes. With a revision, it returns false if the key has another by now. */
  set(key: string, value: V | undefined, revision?: number, waitMs = 0): Promise<boolean> {
    const options = revision === undefined ? {} : { previousSeq: revision };
    const sealed = value === undefined ? undefined : this.engine.bus.cipher.sealJson(value, key);
    const publish = (): Promise<unknown> => (sealed ? this.kv.put(key, sealed, options) : this.kv.delete(key, options));
    return this.engine.withRetry(async () => {
      try {
        await this.reservation.write(sealed?.length ?? 0, publish);
        return true;
      } catch (error) {
        if (isConflict(error)) return false;
        throw error;
      }
    }, waitMs);
  }

  /** Deletes a key with its revision. */
  async purge(key: string): Promise<void> {
    const filter = `$KV.${this.name}.${key}`;
    await this.engine.withRetry(() => this.engine.manager.streams.purge(`KV_${this.name}`, { filter }), 0);
  }
}
