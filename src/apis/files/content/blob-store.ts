import { randomUUID } from "node:crypto";
import type { StorageQuotas } from "../../../core/quotas.js";
import type { Content } from "../../../core/resources/record.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type { Upload } from "../location.js";
import type { ContentStore } from "./content-store.js";
import type { Uploader, Uploads } from "./uploads.js";

interface Parts {
  readonly contents: ContentStore;
  readonly uploads: Uploads;
  readonly quotas: StorageQuotas;
}

/** Content that belongs to no resource. It is stored, counted and encrypted as a file's is. */
export class BlobStore {
  constructor(private readonly parts: Parts) {}

  /** `attach` runs in the commit, and must `hold` the content, or it is swept. */
  receive(
    uploader: Uploader,
    { payer, size, isSecret }: { readonly payer: string; readonly size: number; readonly isSecret: boolean },
    attach: (tx: Transaction, content: Content) => void,
  ): Promise<Upload<void>> {
    const { contents, uploads } = this.parts;
    return uploads.begin<void>(
      uploader,
      {
        id: randomUUID(),
        isSecret,
        charge: { payer, target: undefined, freedBytes: () => 0 },
        commit: (staged, content) => contents.save(staged, content, async (tx) => attach(tx, content)),
      },
      { size, resumableHash: undefined, storeName: "" },
    );
  }

  read(content: Content, signal: AbortSignal): AsyncIterable<Buffer> {
    return this.parts.contents.read(content, signal);
  }

  /** Does nothing to content that is encrypted already. */
  encrypt(content: Content, signal: AbortSignal): Promise<void> {
    const { contents } = this.parts;
    const unpin = contents.files.pin(content.hash);
    return contents.encrypt(content, signal).finally(unpin);
  }

  /** `id` must not be a resource's id. */
  hold(tx: Transaction, id: string, owner: string, content: Content): void {
    const { contents, quotas } = this.parts;
    if (!quotas.allows(tx, owner, content.size)) throw quotas.refusal(owner);
    contents.files.count(tx, { before: undefined, after: { id, owner, content } });
  }

  release(tx: Transaction, id: string, owner: string, content: Content): void {
    this.parts.contents.files.count(tx, { before: { id, owner, content }, after: undefined });
  }
}
