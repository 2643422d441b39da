import { ByteSemaphore } from "../../../base/async/byte-semaphore.js";
import { invalid, toVoltError, unavailable } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import { checkName } from "../../../base/names.js";
import type {
  BlobBlock,
  DocumentHead,
  DocumentUpdate,
  ReplicationStep,
} from "../../../gen/voltmesh/v1/document_api_pb.js";
import { ChunkJoiner } from "../../../rpc/chunks.js";
import { type BlobSender, type Blobs, checkBlobHash } from "../blobs.js";
import { metadataIn, supersedes } from "../metadata.js";
import { MissingUpdateError } from "../missing-update.js";
import type { OpenDocument } from "../open-document.js";
import type { SynapseParts } from "../parts.js";
import { ReplicationSender, type Step } from "./sender.js";

/** The other end of a Replicate call. */
export interface ReplicationPeer extends BlobSender {
  read(): Promise<{ readonly step?: ReplicationStep | undefined } | undefined>;
  send(step: Step): Promise<void>;
}

/** What work on a document costs besides its bytes, which bounds how many are worked on at once. */
const stepCostBytes = 8 * 1024;

/** One end of a Replicate call. Both ends do the same. */
export class ReplicationSession {
  readonly #sender: ReplicationSender;
  readonly #unsaved: ByteSemaphore;
  readonly #working = new Set<Promise<void>>();
  readonly #joiner = new ChunkJoiner();
  /** Documents and blobs that were asked for, and are not on disk yet. */
  readonly #awaited = { documents: new Set<string>(), blobs: new Set<string>() };
  #blob: { hash: string; upload: Awaited<ReturnType<Blobs["receive"]>> } | undefined;
  #listed = false;
  #caughtUp = false;
  #peerCaughtUp = false;

  constructor(
    private readonly parts: SynapseParts,
    private readonly synapseId: string,
    private readonly peer: ReplicationPeer,
    /** Runs once, when each side has all that the other had at the start. */
    private readonly onInStep: () => void = () => {},
  ) {
    this.#sender = new ReplicationSender(parts, synapseId, (step) => peer.send(step), peer.signal);
    this.#unsaved = new ByteSemaphore(parts.limits.maxUnsavedDocumentBytes);
  }

  /** Runs until the call breaks or is aborted, and throws why. */
  async run(): Promise<void> {
    const sending = this.#sender.run().catch(this.#fail);
    try {
      for (let message = await this.peer.read(); message; message = await this.peer.read()) {
        await this.#receive(message.step?.step);
        await this.#unsaved.ready();
      }
      throw unavailable("the other node ended the call");
    } catch (error) {
      this.#fail(error);
    }
    await Promise.all([sending, ...this.#working, this.#blob?.upload.close()]);
    this.peer.signal.throwIfAborted();
  }

  async #receive(step: ReplicationStep["step"] | undefined): Promise<void> {
    switch (step?.case) {
      case "head":
        return this.#head(step.value);
      case "want":
        return this.#sender.sendDifference(step.value.documentId, step.value.stateVector);
      case "update":
        return this.#update(step.value);
      case "blobOffer":
        return this.#offer(step.value);
      case "blobWant":
        this.parts.blobs.require(this.synapseId, step.value, "blob_want");
        return this.#sender.sendBlob(step.value);
      case "blobBlock":
        return this.#block(step.value);
      case "listed":
        await Promise.all(this.#working);
        this.#listed = true;
        return this.#review();
      case "caughtUp":
        if (this.#caughtUp && !this.#peerCaughtUp) this.onInStep();
        this.#peerCaughtUp = true;
    }
  }

  #head({ documentId, metadata: message, hash }: DocumentHead): void {
    const { documentEvents, limits } = this.parts;
    const metadata = message && metadataIn(message, limits);
    if (hash) checkBlobHash(hash, "head.hash");
    this.#work(documentId, JSON.stringify(metadata ?? "").length, async (document) => {
      const differs = hash !== "" && hash !== (await document.hash());
      if (differs) this.#want(documentId);
      if (!metadata) return;
      // Before the metadata, so that the document never looks ready while it is empty.
      const announces = differs && !document.log.record.hasContent;
      if (announces) await document.log.amend({ announced: hash });
      await document.declare((old) => (supersedes(metadata, old) ? metadata : undefined), false, this.#sender);
      if (announces) documentEvents.emit(this.synapseId, { documentId, origin: this.#sender });
    });
  }

  #update(piece: DocumentUpdate): void {
    const { documentId, isDifference } = piece;
    const { limits } = this.parts;
    if (this.#joiner.bytes + piece.chunk.length > limits.maxReplicatedUpdateBytes)
      throw overLimit("a document differs by too much", limits, "maxReplicatedUpdateBytes");
    const update = this.#joiner.add(piece);
    if (!update) return;
    this.#work(documentId, update.length, async (document) => {
      // A difference is all that the other node has. It is taken even with a gap, so that the two converge.
      const ask = (): void => void (isDifference || this.#want(documentId));
      await document
        .save({ kind: "merge", update, mayDefer: !isDifference }, this.#sender, ask)
        .catch((error: unknown) => (error instanceof MissingUpdateError ? ask() : Promise.reject(error)));
      if (isDifference) this.#awaited.documents.delete(documentId);
      this.#review();
    });
  }

  #want(documentId: string): void {
    this.#await(this.#awaited.documents, documentId, () => this.#sender.want(documentId));
  }

  #offer(hash: string): void {
    checkBlobHash(hash, "blob_offer");
    if (this.parts.blobs.has(this.synapseId, hash) || this.#awaited.blobs.has(hash)) return;
    this.#await(this.#awaited.blobs, hash, () => this.#sender.wantBlob(hash));
  }

  async #block({ hash, size, block }: BlobBlock): Promise<void> {
    if (!this.#awaited.blobs.has(hash) || (this.#blob && this.#blob.hash !== hash))
      throw invalid("blob_block", "is not of the blob that was asked for");
    this.#blob ??= { hash, upload: await this.parts.blobs.receive(this.peer, this.synapseId, hash, size) };
    const { upload } = this.#blob;
    await upload.write(block);
    if (upload.size < size) return;
    await upload.finish();
    this.#blob = undefined;
    await upload.close();
    this.#awaited.blobs.delete(hash);
    this.#review();
  }

  #await(list: Set<string>, item: string, ask: () => void): void {
    const { limits } = this.parts;
    if (list.add(item).size > limits.maxReplicationWants)
      throw overLimit("the other node has too many undelivered offers", limits, "maxReplicationWants");
    ask();
  }

  /** Does not wait, so that the work on many documents shares its syncs. Each document orders its own work. */
  #work(documentId: string, bytes: number, work: (document: OpenDocument) => Promise<void>): void {
    checkName("document_id", documentId, this.parts.limits);
    this.#unsaved.take(bytes + stepCostBytes);
    const done: Promise<void> = this.parts.documents
      .use(this.synapseId, documentId, work)
      .catch(this.#fail)
      .finally(() => {
        this.#working.delete(done);
        this.#unsaved.release(bytes + stepCostBytes);
      });
    this.#working.add(done);
  }

  #review(): void {
    if (this.#caughtUp || !this.#listed || this.#awaited.documents.size + this.#awaited.blobs.size > 0) return;
    this.#caughtUp = true;
    this.#sender.tellCaughtUp();
    if (this.#peerCaughtUp) this.onInStep();
  }

  readonly #fail = (error: unknown): void => this.peer.abort(toVoltError(error));
}
