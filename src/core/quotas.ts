import { Code, VoltError } from "../base/errors.js";
import type { Parameters } from "./parameters/parameters.js";
import type { Change, Tree } from "./resources/tree.js";
import type { Store } from "./store/store.js";
import { jsonTable, type Reader } from "./store/table.js";
import type { Transaction } from "./store/transaction.js";

interface Parts {
  readonly store: Store;
  readonly tree: Tree;
  readonly parameters: Parameters;
  readonly ownerId: string;
}

/** The bytes of files, messages, documents, databases, secrets and versions that each identity owns. */
export const usage = jsonTable<number>("content-usage", { cached: true });

export function addUsage(tx: Transaction, owner: string, bytes: number): void {
  tx.addToTotal(usage, owner, bytes);
}

/** Bytes that count against an identity's quota for a while, beside what it owns. */
interface Pin {
  /** Pins of one thing count once. */
  readonly name: string;
  bytes(): number;
}

type PoolCounter = (reader: Reader, principal: string) => Promise<number>;

/** How many bytes each identity may own. */
export class StorageQuotas {
  readonly #pins = new Map<string, Set<Pin>>();
  readonly #poolCounters: PoolCounter[] = [];

  constructor(private readonly parts: Parts) {
    parts.tree.onChange((tx, change) => this.#check(tx, change));
  }

  maxBytesOf(principal: string): number | undefined {
    const { fileQuota } = this.parts.parameters.current;
    const entryOf = (did: string): (typeof fileQuota)[number] | undefined =>
      fileQuota.find(({ identityDid }) => identityDid === did);
    return (entryOf(principal) ?? (principal === this.parts.ownerId ? undefined : entryOf("")))?.maxBytes;
  }

  usedBytesOf(reader: Reader, principal: string): number {
    const pins = new Map([...(this.#pins.get(principal) ?? [])].map((pin) => [pin.name, pin.bytes()]));
    return [...pins.values()].reduce((sum, bytes) => sum + bytes, reader.get(usage, principal) ?? 0);
  }

  /** A pool's members share no totals, so there a feature's bytes are added up when they are needed. */
  countOnPool(counter: PoolCounter): void {
    if (this.parts.store.sharing) this.#poolCounters.push(counter);
  }

  /** As `usedBytesOf`, and right on a pool too. */
  async totalOf(reader: Reader, principal: string): Promise<number> {
    let bytes = this.usedBytesOf(reader, principal);
    for (const count of this.#poolCounters) bytes += await count(reader, principal);
    return bytes;
  }

  /** What a pool does in place of `charge`. */
  async requireRoom(reader: Reader, principal: string, moreBytes: number): Promise<void> {
    const maxBytes = this.maxBytesOf(principal);
    if (maxBytes !== undefined && moreBytes > 0 && (await this.totalOf(reader, principal)) + moreBytes > maxBytes)
      throw this.refusal(principal);
  }

  /** Counts the pin until the function that is returned is called. */
  pin(principal: string, pin: Pin): () => void {
    const all = this.#pins.get(principal) ?? new Set<Pin>();
    this.#pins.set(principal, all.add(pin));
    return () => void (all.delete(pin) && all.size === 0 && this.#pins.delete(principal));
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

  /** Moves a resource's bytes to its new owner, or frees them if it has been deleted. */
  transfer(
    tx: Transaction,
    before: { readonly owner: string },
    after: { readonly owner: string } | undefined,
    bytes: number,
  ): void {
    if (before.owner === after?.owner || bytes === 0) return;
    this.charge(tx, before.owner, -bytes);
    if (after) this.charge(tx, after.owner, bytes);
  }

  refusal(principal: string): VoltError {
    const limit = `file_quota is ${this.maxBytesOf(principal)} bytes`;
    const advice = "delete some files or other data, or ask the node's owner for more";
    return new VoltError(Code.ResourceExhausted, `its owner would have too much: ${limit}; ${advice}`);
  }

  /** In the tree itself, so that copies and appends meet it too. The file store counts the change after this. */
  #check(tx: Transaction, { before, after }: Change): void {
    if (!after?.content) return;
    const had = before?.owner === after.owner ? (before.content?.size ?? 0) : 0;
    if (!this.allows(tx, after.owner, after.content.size - had)) throw this.refusal(after.owner);
  }
}
