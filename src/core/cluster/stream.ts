import { JetStreamApiCodes, type MsgRequest, type PubAck, StorageType } from "@nats-io/jetstream";
import pLimit from "p-limit";
import type { JetStream } from "./jetstream.js";
import { hasApiCode, isConflict } from "./refusals.js";
import { messageOverheadBytes, Reservation, type ReservationOptions } from "./reservation.js";

export interface Stored {
  readonly sequence: number;
  readonly content: Buffer;
}

const piecesAtOnce = 8;
const initialBytes = 96 * 1024;

/** A JetStream stream of the pool's. Its messages are sealed. Each is an entry, or a piece of what is too large for one. */
export class NatsStream {
  readonly reservation: Reservation;
  readonly #name: string;

  constructor(
    readonly jetStream: JetStream,
    readonly id: string,
    options?: ReservationOptions,
  ) {
    this.#name = `voltmesh-${jetStream.bus.poolName}-${id}`;
    this.reservation = new Reservation(jetStream, this.#name, options);
  }

  /** Makes it if it is missing. A number of replicas that is given is also applied to one that exists. */
  async ensure(replicas: number | undefined): Promise<void> {
    const { jetStream: engine, reservation } = this;
    const config = { name: this.#name, subjects: [this.#subject("*")], storage: StorageType.File };
    await engine.withRetry(async () => {
      const { streams } = engine.manager;
      const num_replicas = replicas ?? engine.defaultReplicas;
      reservation.note(
        (await streams.info(this.#name).catch(unlessMissing)) ??
          (await streams.add({ ...config, ...reservation.initial(initialBytes), num_replicas })),
      );
    });
    await reservation.resize(replicas);
  }

  /** The room that an entry takes, with its pieces. */
  sizeOf(bodyBytes: number): number {
    return bodyBytes + (2 + Math.floor(bodyBytes / this.jetStream.bus.pieceBytes)) * messageOverheadBytes;
  }

  async destroy(): Promise<void> {
    await this.jetStream.withRetry(() => this.jetStream.manager.streams.delete(this.#name).catch(unlessMissing));
  }

  /** Removes every message before this one. */
  async purgeBefore(seq: number): Promise<void> {
    if (seq > 1) await this.jetStream.withRetry(() => this.jetStream.manager.streams.purge(this.#name, { seq }), 0);
  }

  async lastSequence(): Promise<number> {
    return (await this.jetStream.withRetry(() => this.jetStream.manager.streams.info(this.#name))).state.last_seq;
  }

  /**
   * One try. Undefined unless the last entry is `after`, if that is given, and the last message of all is `last`.
   * The first should do, but a cluster of NATS 2.9 checks that only against writes which it has finished.
   */
  async appendOnce(content: Uint8Array, after: number | undefined, last: number): Promise<number | undefined> {
    const { client, bus } = this.jetStream;
    const subject = this.#subject("entry");
    const sealed = bus.cipher.seal(content, subject);
    const expect = { lastSequence: last, ...(after !== undefined && { lastSubjectSequence: after }) };
    try {
      return (await this.reservation.write(sealed.length, () => client.publish(subject, sealed, { expect }))).seq;
    } catch (error) {
      if (isConflict(error)) return undefined;
      throw error;
    }
  }

  /** The first entry from a sequence number on, or with none the last. */
  async read(from: number | undefined, waitMs?: number): Promise<Stored | undefined> {
    const subject = this.#subject("entry");
    const query = from === undefined ? { last_by_subj: subject } : { seq: from, next_by_subj: subject };
    const stored = await this.#get(query, subject, waitMs);
    return stored || from !== undefined ? stored : this.#searchLast(waitMs);
  }

  /** Stores content of any size, under a label that only this content has. Returns where its pieces are. */
  putPieces(content: Uint8Array, label: string): Promise<number[]> {
    const { client, bus } = this.jetStream;
    const { pieceBytes } = bus;
    const starts = Array.from({ length: Math.ceil(content.length / pieceBytes) }, (_, index) => index * pieceBytes);
    return pLimit(piecesAtOnce).map(starts, async (start, index) => {
      const sealed = bus.cipher.seal(content.subarray(start, start + pieceBytes), `${label} ${index}`);
      const publish = (): Promise<PubAck> => client.publish(this.#subject("piece"), sealed);
      return (await this.jetStream.withRetry(() => this.reservation.write(sealed.length, publish))).seq;
    });
  }

  /** Undefined if they have been purged. */
  async getPieces(sequences: readonly number[], label: string): Promise<Buffer | undefined> {
    const pieces = await pLimit(piecesAtOnce).map(sequences, (seq, index) => this.#get({ seq }, `${label} ${index}`));
    return pieces.every((piece) => piece !== undefined)
      ? Buffer.concat(pieces.map(({ content }) => content))
      : undefined;
  }

  /** After NATS 2.9 has refused a write for an account's limit, it finds no last message on that subject. */
  async #searchLast(waitMs?: number): Promise<Stored | undefined> {
    let found = await this.read(1, waitMs);
    for (let high = found ? await this.lastSequence() : 0; found && found.sequence < high; ) {
      const middle = Math.ceil((found.sequence + high) / 2);
      const later = await this.read(middle, waitMs);
      if (later) found = later;
      else high = middle - 1;
    }
    return found;
  }

  async #get(query: MsgRequest, context: string, waitMs?: number): Promise<Stored | undefined> {
    const { jetStream: engine } = this;
    const message = await engine.withRetry(() => engine.manager.streams.getMessage(this.#name, query), waitMs);
    // It may be another member's, and new.
    if (message) this.reservation.usedBytes += message.data.length + messageOverheadBytes;
    return message
      ? {
          sequence: message.seq,
          content: engine.bus.cipher.open(message.data, context, `message ${message.seq} of the stream ${this.#name}`),
        }
      : undefined;
  }

  #subject(kind: "entry" | "piece" | "*"): string {
    return this.jetStream.bus.subject(`stream.${this.id}.${kind}`);
  }
}

function unlessMissing(error: unknown): undefined {
  if (!hasApiCode(error, JetStreamApiCodes.StreamNotFound)) throw error;
  return undefined;
}
