import { addUsage, fileNameOf, referenceCounts, usage } from "../apis/files/content/records.js";
import { Code, VoltError } from "../base/errors.js";
import type { Parameters } from "./parameters/parameters.js";
import type { Content } from "./resources/record.js";
import type { Change, Tree } from "./resources/tree.js";
import type { Store } from "./store/store.js";
import type { Reader } from "./store/table.js";
import type { Transaction } from "./store/transaction.js";

interface Parts {
  readonly store: Store;
  readonly tree: Tree;
  readonly parameters: Parameters;
  readonly ownerId: string;
}

/** How much content each identity may own. Make it after the content files, whose counts it reads. */
export class StorageQuotas {
  /** What each identity is downloading. */
  readonly #reading = new Map<string, Set<{ readonly content: Content }>>();

  constructor(private readonly parts: Parts) {
    parts.tree.onChange((tx, change) => this.#check(tx, change));
  }

  maxBytesOf(principal: string): number | undefined {
    const { fileQuota } = this.parts.parameters.current;
    const entryOf = (did: string): (typeof fileQuota)[number] | undefined =>
      fileQuota.find(({ identityDid }) => identityDid === did);
    return (entryOf(principal) ?? (principal === this.parts.ownerId ? undefined : entryOf("")))?.maxBytes;
  }

  /** Content that has lost its last resource stays on disk while it is read, and counts against its reader. */
  usedBytesOf(reader: Reader, principal: string): number {
    const read = [...(this.#reading.get(principal) ?? [])].map(
      ({ content }) => [fileNameOf(content), content.size] as const,
    );
    const keptOpen = [...new Map(read)].filter(([name]) => this.parts.store.get(referenceCounts, name) === undefined);
    return keptOpen.reduce((sum, [, size]) => sum + size, reader.get(usage, principal) ?? 0);
  }

  /** Notes a download, until the function that is returned is called. */
  reads(principal: string, content: Content): () => void {
    const all = this.#reading.get(principal) ?? new Set<{ content: Content }>();
    const reading = { content };
    this.#reading.set(principal, all.add(reading));
    return () => void (all.delete(reading) && all.size === 0 && this.#reading.delete(principal));
  }

  /** Whether the identity would be within its quota with this much more. Using less is always allowed. */
  allows(reader: Reader, principal: string, moreBytes: number): boolean {
    const maxBytes = this.maxBytesOf(principal);
    return maxBytes === undefined || moreBytes <= 0 || this.usedBytesOf(reader, principal) + moreBytes <= maxBytes;
  }

  /** Counts bytes that are not a file's, such as a wire's. More than the quota allows is refused. */
  readonly charge = (tx: Transaction, principal: string, bytes: number): void => {
    if (!this.allows(tx, principal, bytes)) throw this.refusal(principal);
    addUsage(tx, principal, bytes);
  };

  refusal(principal: string): VoltError {
    const limit = `file_quota is ${this.maxBytesOf(principal)} bytes`;
    const advice = "delete some files, or ask the node's owner for more";
    return new VoltError(Code.ResourceExhausted, `its owner would have too much: ${limit}; ${advice}`);
  }

  /** In the tree itself, so that copies and appends meet it too. */
  #check(tx: Transaction, { before, after }: Change): void {
    if (!after?.content) return;
    const had = before?.owner === after.owner ? (before.content?.size ?? 0) : 0;
    const maxBytes = after.content.size > had ? this.maxBytesOf(after.owner) : undefined;
    if (maxBytes !== undefined && this.usedBytesOf(tx, after.owner) > maxBytes) throw this.refusal(after.owner);
  }
}
