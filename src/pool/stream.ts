import { JetStreamApiCodes, type MsgRequest, StorageType } from "@nats-io/jetstream";
import pLimit from "p-limit";
import { type Engine, hasApiCode, isConflict } from "./engine.js";

export interface Stored {
  readonly sequence: number;
  readonly content: Buffer;
}

const piecesAtOnce = 8;

/** A JetStream stream of the pool's. Its messages are sealed. Each is an entry, or a piece of what is too large for one. */
export class Stream {
  readonly #name: string;

  constructor(
    readonly engine: Engine,
    readonly id: string,
  ) {
    this.#name = `voltmesh-${engine.bus.poolName}-${id}`;
  }

  /** Makes it if it is missing. A number of replicas that is given is also applied to one that exists. */
  async ensure(replicas: number | undefined): Promise<void> {
    const { engine } = this;
    const config = { name: this.#name, subjects: [this.#subject("*")], storage: StorageType.File };
    await engine.patiently(async () => {
      if (await engine.manager.streams.info(this.#name).catch(unlessMissing)) return;
      await engine.manager.streams.add({ ...config, num_replicas: replicas ?? engine.usualReplicas });
    });
    await engine.resize(this.#name, replicas);
  }

  async destroy(): Promise<void> {
    await this.engine.patiently(() => this.engine.manager.streams.delete(this.#name).catch(unlessMissing));
  }

  /** Removes every message before this one. */
  async purgeBefore(seq: number): Promise<void> {
    if (seq > 1) await this.engine.patiently(() => this.engine.manager.streams.purge(this.#name, { seq }), 0);
  }

  async lastSequence(): Promise<number> {
    return (await this.engine.patiently(() => this.engine.manager.streams.info(this.#name))).state.last_seq;
  }

  /**
   * One try. Undefined unless the last entry is `after`, and the last message of all is `last`.
   * The first should do, but a cluster of NATS 2.9 checks that only against writes which it has finished.
   */
  async appendOnce(content: Uint8Array, after: number, last: number): Promise<number | undefined> {
    const [{ client, bus }, subject] = [this.engine, this.#subject("entry")];
    const options = { expect: { lastSubjectSequence: after, lastSequence: last } };
    try {
      return (await client.publish(subject, bus.envelopes.seal(content, subject), options)).seq;
    } catch (error) {
      if (isConflict(error)) return undefined;
      throw error;
    }
  }

  /** The first entry from a sequence number on, or with none the last. */
  async read(from: number | undefined, waitMs?: number): Promise<Stored | undefined> {
    const subject = this.#subject("entry");
    const query = from === undefined ? { last_by_subj: subject } : { seq: from, next_by_subj: subject };
    return this.#get(query, subject, waitMs);
  }

  /** Stores content of any size, under a label that only this content has. Returns where its pieces are. */
  putPieces(content: Uint8Array, label: string): Promise<number[]> {
    const { client, bus } = this.engine;
    const { pieceBytes } = bus;
    const starts = Array.from({ length: Math.ceil(content.length / pieceBytes) }, (_, index) => index * pieceBytes);
    return pLimit(piecesAtOnce).map(starts, async (start, index) => {
      const sealed = bus.envelopes.seal(content.subarray(start, start + pieceBytes), `${label} ${index}`);
      return (await this.engine.patiently(() => client.publish(this.#subject("piece"), sealed))).seq;
    });
  }

  /** Undefined if they have been purged. */
  async getPieces(sequences: readonly number[], label: string): Promise<Buffer | undefined> {
    const pieces = await pLimit(piecesAtOnce).map(sequences, (seq, index) => this.#get({ seq }, `${label} ${index}`));
    return pieces.every((piece) => piece !== undefined)
      ? Buffer.concat(pieces.map(({ content }) => content))
      : undefined;
  }

  async #get(query: MsgRequest, context: string, waitMs?: number): Promise<Stored | undefined> {
    const { engine } = this;
    const message = await engine.patiently(() => engine.manager.streams.getMessage(this.#name, query), waitMs);
    return message
      ? {
          sequence: message.seq,
          content: engine.bus.envelopes.open(
            message.data,
            context,
            `message ${message.seq} of the stream ${this.#name}`,
          ),
        }
      : undefined;
  }

  #subject(kind: "entry" | "piece" | "*"): string {
    return this.engine.bus.subject(`stream.${this.id}.${kind}`);
  }
}

function unlessMissing(error: unknown): undefined {
  if (!hasApiCode(error, JetStreamApiCodes.StreamNotFound)) throw error;
  return undefined;
}
