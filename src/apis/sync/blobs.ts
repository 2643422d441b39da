import { Code, invalid, notFound, quote, unavailable, VoltError } from "../../base/errors.js";
import { documentKinds, holdsDocuments } from "../../base/kinds.js";
import type { Core } from "../../core/core.js";
import { spendOnCopy } from "../../core/resources/copy-budget.js";
import type { Content } from "../../core/resources/record.js";
import type { Change } from "../../core/resources/tree.js";
import { keyOf, lastPart, scanInBatches } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import type { Call } from "../../rpc/route.js";
import type { DocumentEvents } from "./document-events.js";
import { blobs } from "./records.js";

export type BlobSender = Pick<Call, "caller" | "signal" | "abort" | "hold">;

/** A blob that is being received. Always close it. */
export interface BlobUpload {
  readonly size: number;
  write(block: Uint8Array): Promise<void>;
  commit(verify: (content: Content) => void): Promise<void>;
  close(): Promise<void>;
}

/** The file store, which brings checksums, encryption and quotas. */
export interface BlobFiles {
  receive(
    sender: BlobSender,
    blob: { readonly payer: string; readonly size: number; readonly isSecret: boolean },
    attach: (tx: Transaction, content: Content) => void,
  ): Promise<BlobUpload>;
  read(content: Content, signal: AbortSignal): AsyncIterable<Uint8Array>;
  encrypt(content: Content, signal: AbortSignal): Promise<void>;
  hold(tx: Transaction, holderId: string, payer: string, content: Content): void;
  release(tx: Transaction, holderId: string, payer: string, content: Content): void;
}

interface Parts extends Pick<Core, "store" | "tree" | "encryption" | "limits"> {
  readonly documentEvents: DocumentEvents;
}

/** The SHA-256 of no bytes. Every synapse has that blob, and none stores it. */
const emptyHash = "47DEQpj8HBSa-_TImW-5JCeuQeRkm5NMpJWZG3hSuFU";
const recordCostBytes = 512;

export function checkBlobHash(hash: string, field: string): void {
  if (hash.length !== 43 || Buffer.from(hash, "base64url").toString("base64url") !== hash)
    throw invalid(field, "must be a SHA-256 in base64url with no padding, which is 43 characters");
}

/** Each synapse's blobs, by hash. They last as long as it does, and count against its owner's quota. */
export class Blobs {
  constructor(
    private readonly parts: Parts,
    private readonly files: BlobFiles,
  ) {
    parts.tree.onChange((tx, change) => this.#follow(tx, change), documentKinds);
    parts.encryption.conversion.add((signal) => this.#encryptFlagged(signal));
  }

  has(synapseId: string, hash: string): boolean {
    return hash === emptyHash || this.parts.store.get(blobs, keyOf(synapseId, hash)) !== undefined;
  }

  /** Its content, unless it is the empty one. */
  require(synapseId: string, hash: string, field: string): Content | undefined {
    checkBlobHash(hash, field);
    if (!this.has(synapseId, hash)) throw notFound(`${field}: the synapse has no blob ${quote(hash)}`);
    return this.parts.store.get(blobs, keyOf(synapseId, hash))?.content;
  }

  read(content: Content, signal: AbortSignal): AsyncIterable<Uint8Array> {
    return this.files.read(content, signal);
  }

  /** `finish` stores it, if its bytes are as many as was said and have that hash. */
  async receive(
    sender: BlobSender,
    synapseId: string,
    hash: string,
    size: bigint,
  ): Promise<Omit<BlobUpload, "commit"> & { finish(): Promise<void> }> {
    const { store, tree, encryption, documentEvents } = this.parts;
    if (size > Number.MAX_SAFE_INTEGER) throw invalid("size", "must be under 2^53");
    const atStart = tree.resolve(store, synapseId, "synapse_id");
    const { owner: payer, createdMs } = atStart;
    const isSecret = encryption.covers(atStart);
    const upload = await this.files.receive(sender, { payer, size: Number(size), isSecret }, (tx, content) => {
      const synapse = tree.get(tx, synapseId);
      if (synapse?.createdMs !== createdMs) throw notFound("the synapse was deleted");
      if (!isSecret && encryption.covers(synapse))
        throw unavailable("encryption was turned on during the upload; send it again");
      if (!tx.get(blobs, keyOf(synapseId, hash))) this.#add(tx, synapseId, hash, synapse.owner, content);
      tx.afterCommit(() => documentEvents.emit(synapseId, { blobHash: hash }));
    });
    const verify = (content: Content): void => {
      if (Buffer.from(content.hash, "hex").toString("base64url") !== hash)
        throw new VoltError(
          Code.DataLoss,
          "the bytes that arrived do not have the hash that was given; nothing was stored",
        );
    };
    return Object.assign(upload, { finish: () => upload.commit(verify) });
  }

  /** Under encrypt_store, the file store converts all content by itself. */
  async #encryptFlagged(signal: AbortSignal): Promise<void> {
    const { store, encryption } = this.parts;
    for (const id of encryption.flaggedIds)
      for await (const [key, { content }] of scanInBatches(store, blobs, keyOf(id, "")))
        if (store.get(blobs, key)) await this.files.encrypt(content, signal);
  }

  #add(tx: Transaction, synapseId: string, hash: string, payer: string, content: Content): void {
    tx.put(blobs, keyOf(synapseId, hash), { content, payer });
    this.files.hold(tx, holderOf(synapseId), payer, content);
  }

  async #follow(tx: Transaction, { before, after, source }: Change): Promise<void> {
    const from = source ?? (after ? undefined : before);
    if (!from || !holdsDocuments(from.kinds)) return;
    for await (const [key, { content, payer }] of tx.scan(blobs, { prefix: keyOf(from.id, "") })) {
      if (after) {
        spendOnCopy(tx, this.parts.limits, 0, recordCostBytes);
        this.#add(tx, after.id, lastPart(key), after.owner, content);
      } else {
        tx.delete(blobs, key);
        this.files.release(tx, holderOf(from.id), payer, content);
      }
    }
  }
}

/** No resource can have this id. */
export function holderOf(synapseId: string): string {
  return `did:blobs:${synapseId}`;
}
