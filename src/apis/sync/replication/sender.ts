import type { MessageInitShape } from "@bufbuild/protobuf";
import { Notifier } from "../../../base/async/notifier.js";
import { messageOverheadBytes, overLimit } from "../../../base/limits.js";
import { keyOf, lastPart, scanInBatches } from "../../../core/store/table.js";
import type { ReplicationStepSchema } from "../../../gen/voltmesh/v1/document_api_pb.js";
import { chunksOf } from "../../../rpc/chunks.js";
import type { DocumentEvent } from "../document-events.js";
import { metadataMessage } from "../metadata.js";
import type { SynapseParts } from "../parts.js";
import { blobs, catalog } from "../records.js";

export type Step = NonNullable<MessageInitShape<typeof ReplicationStepSchema>["step"]>;

/** Documents that are looked at together, so that they share their waits for the disk. */
const batchSize = 32;

/**
 * The sending half of a replication session. It never waits on the receiving half, or two nodes could deadlock.
 * It queues the ids of what is still to be sent, and holds only live edits as bytes.
 */
export class ReplicationSender {
  /** Documents of which the peer has been sent everything, and so gets each edit. */
  readonly #flowing = new Set<string>();
  readonly #heads = new Set<string>();
  readonly #wants = new Set<string>();
  /** The peer's state vectors, by document. */
  readonly #differences = new Map<string, Uint8Array>();
  readonly #blobOffers = new Set<string>();
  readonly #blobWants = new Set<string>();
  readonly #blobsToSend = new Set<string>();
  readonly #notifier: Notifier;
  #edits: { documentId: string; update: Uint8Array }[] = [];
  #editBytes = 0;
  #vectorBytes = 0;
  #caughtUp = false;

  constructor(
    private readonly parts: SynapseParts,
    private readonly synapseId: string,
    private readonly send: (step: Step) => Promise<void>,
    private readonly signal: AbortSignal,
  ) {
    this.#notifier = new Notifier(signal);
    parts.documentEvents.follow(synapseId, signal, (event) => this.#onEvent(event));
  }

  want(documentId: string): void {
    this.#enqueue(this.#wants, documentId);
  }

  wantBlob(hash: string): void {
    this.#enqueue(this.#blobWants, hash);
  }

  sendBlob(hash: string): void {
    this.#enqueue(this.#blobsToSend, hash);
  }

  sendDifference(documentId: string, stateVector: Uint8Array): void {
    const { store, limits } = this.parts;
    if (!store.get(catalog, keyOf(this.synapseId, documentId))) return;
    this.#vectorBytes += stateVector.length - (this.#differences.get(documentId)?.length ?? 0);
    if (this.#vectorBytes > limits.maxDocumentBacklogBytes)
      throw overLimit("the other node has too many unanswered requests", limits, "maxDocumentBacklogBytes");
    this.#differences.set(documentId, stateVector);
    this.#notifier.notify();
  }

  tellCaughtUp(): void {
    this.#caughtUp = true;
    this.#notifier.notify();
  }

  /** Runs until the signal aborts. Each kind of work gets a turn in each round, so a large blob holds up no edit. */
  async run(): Promise<never> {
    const listing = this.#listing();
    const blocks = this.#blocks();
    try {
      for (;;) {
        const sent = [
          await this.#sendEdits(),
          await this.#sendEach(this.#wants, (documentId) => this.#wantOf(documentId)),
          await this.#sendDifference(),
          await this.#sendEach(this.#heads, (documentId) => this.#headOf(documentId)),
          await this.#sendEach(this.#blobOffers, async (value) => ({ case: "blobOffer", value })),
          await this.#sendEach(this.#blobWants, async (value) => ({ case: "blobWant", value })),
          (await listing.next()).value,
          (await blocks.next()).value,
        ];
        if (this.#caughtUp) {
          this.#caughtUp = false;
          await this.send({ case: "caughtUp", value: true });
        }
        if (!sent.includes(true)) await this.#notifier.next();
        this.signal.throwIfAborted();
      }
    } finally {
      await blocks.return();
    }
  }

  #onEvent(event: DocumentEvent): void {
    if ("blobHash" in event) this.#blobOffers.add(event.blobHash);
    else if (event.origin === this) return;
    else if (!event.update || !this.#flowing.has(event.documentId)) this.#heads.add(event.documentId);
    else this.#queue(event.documentId, event.update);
    this.#notifier.notify();
  }

  #queue(documentId: string, update: Uint8Array): void {
    this.#edits.push({ documentId, update });
    this.#editBytes += update.length + messageOverheadBytes;
    if (this.#editBytes <= this.parts.limits.maxReplicationBacklogBytes) return;
    for (const edit of this.#edits) {
      this.#flowing.delete(edit.documentId);
      this.#heads.add(edit.documentId);
    }
    this.#edits = [];
    this.#editBytes = 0;
  }

  #enqueue(list: Set<string>, item: string): void {
    const { limits } = this.parts;
    if (list.add(item).size > limits.maxReplicationWants)
      throw overLimit("the other node has too many unanswered requests", limits, "maxReplicationWants");
    this.#notifier.notify();
  }

  async #sendEdits(): Promise<boolean> {
    const edits = this.#edits;
    this.#edits = [];
    this.#editBytes = 0;
    for (const { documentId, update } of edits) await this.#sendUpdate(documentId, update, false);
    return edits.length > 0;
  }

  async #sendUpdate(documentId: string, update: Uint8Array, isDifference: boolean): Promise<void> {
    for (const piece of chunksOf(update))
      await this.send({ case: "update", value: { documentId, ...piece, isDifference } });
  }

  async #sendDifference(): Promise<boolean> {
    const [next] = this.#differences;
    if (!next) return false;
    const [documentId, stateVector] = next;
    this.#differences.delete(documentId);
    this.#vectorBytes -= stateVector.length;
    const difference = await this.parts.documents.use(this.synapseId, documentId, (document) =>
      document.inspect((replica) => {
        this.#flowing.add(documentId);
        return replica.ask("difference", stateVector);
      }),
    );
    await this.#sendUpdate(documentId, difference, true);
    return true;
  }

  async #sendEach(pending: Set<string>, stepOf: (item: string) => Promise<Step>): Promise<boolean> {
    const batch: string[] = [];
    for (const item of pending) if (pending.delete(item) && batch.push(item) === batchSize) break;
    for (const step of await Promise.all(batch.map(stepOf))) await this.send(step);
    return batch.length > 0;
  }

  #headOf(documentId: string): Promise<Step> {
    return this.parts.documents.use(this.synapseId, documentId, async (document) => {
      const hash = this.#flowing.has(documentId) ? "" : await document.hash();
      return { case: "head", value: { documentId, hash, metadata: metadataMessage(document.log.record.metadata) } };
    });
  }

  #wantOf(documentId: string): Promise<Step> {
    return this.parts.documents.use(this.synapseId, documentId, async (document) => {
      const { hasContent } = document.log.record;
      const stateVector = hasContent ? await document.inspect((replica) => replica.ask("stateVector")) : undefined;
      return { case: "want", value: { documentId, stateVector } };
    });
  }

  /** Announces all that the synapse holds, a batch in each round. */
  async *#listing(): AsyncGenerator<boolean, void> {
    for (const [table, pending] of [
      [catalog, this.#heads],
      [blobs, this.#blobOffers],
    ] as const) {
      for await (const [key] of scanInBatches<unknown>(this.parts.store, table, keyOf(this.synapseId, ""))) {
        if (pending.add(lastPart(key)).size >= batchSize) yield true;
      }
    }
    // New heads come last in the list, so this many rounds send all that are in it now.
    for (let left = Math.max(this.#heads.size, this.#blobOffers.size); left > 0; left -= batchSize) yield true;
    await this.send({ case: "listed", value: true });
  }

  /** Sends a block in each round in which one is owed. */
  async *#blocks(): AsyncGenerator<boolean, void> {
    for (;;) {
      for (const hash of this.#blobsToSend) {
        const content = this.parts.blobs.require(this.synapseId, hash, "blob_want");
        for await (const block of content ? this.parts.blobs.read(content, this.signal) : []) {
          await this.send({ case: "blobBlock", value: { hash, size: BigInt(content?.size ?? 0), block } });
          yield true;
        }
        this.#blobsToSend.delete(hash);
      }
      yield false;
    }
  }
}
