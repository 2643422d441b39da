import { randomBytes } from "node:crypto";
import type { DerivedKeys } from "../../base/crypto/derived-keys.js";
import { seal, unseal } from "../../base/crypto/sealed.js";
import { Code, failedPrecondition, invalid, quote, VoltError } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import { positions } from "../../core/cluster/position.js";
import { addUsage } from "../../core/quotas.js";
import type { TreeCheck } from "../../core/resources/check.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import { exactPrefix, resourceIndex } from "../../core/resources/resource-index.js";
import type { Change } from "../../core/resources/tree.js";
import { resources } from "../../core/resources/tree.js";
import type { Inspection } from "../../core/store/inspection.js";
import type { Migration } from "../../core/store/store.js";
import { bytesTable, jsonTable, keyOf, type Reader, sortable } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import type { SecretParts } from "./parts.js";

export type SealedKind = typeof Kind.secret | typeof Kind.transitKey;

/** What is known of a secret or a transit key, without opening it. */
export interface Head {
  readonly kind: SealedKind;
  /** Its own key, wrapped with one derived from the node's. In base64. */
  readonly wrappedKey: string;
  readonly version: number;
  /** Of a secret, the oldest that is kept. Of a transit key, the oldest that works. */
  readonly oldest: number;
  readonly modifiedMs: number;
  readonly origin: string;
}

/** Stored apart from the resources, so that no read, event or copy of one can carry a value. */
const heads = jsonTable<Head>("sealed-heads", { cached: true });
/** Keyed by resource and version. */
const values = bytesTable("sealed-values");

const nouns = { [Kind.secret]: "secret", [Kind.transitKey]: "transit key" };

/** The versions of secrets and transit keys, encrypted. It checks no access. */
export class Vault {
  readonly #wrapping: Buffer;

  constructor(private readonly parts: SecretParts) {
    this.#wrapping = parts.derivedKeys.secret("secrets");
    parts.tree.onChange((tx, change) => this.#follow(tx, change), [Kind.secret, Kind.transitKey]);
    parts.quotas.countOnPool(usageOfOwner);
  }

  find(reader: Reader, id: string, kind: SealedKind): Head | undefined {
    const head = reader.get(heads, id);
    return head?.kind === kind ? head : undefined;
  }

  require(reader: Reader, { id, name }: ResourceRecord, kind: SealedKind): Head {
    const head = this.find(reader, id, kind);
    if (!head) throw failedPrecondition(`${quote(name)} is not a ${nouns[kind]}`);
    return head;
  }

  read(reader: Reader, id: string, head: Head, version: number): Buffer {
    const key = this.#keyOf(id, head);
    const sealed = reader.get(values, valueKey(id, version));
    return (sealed && unseal(key, sealed, valueKey(id, version))) ?? damaged();
  }

  /** Adds a version, and deletes all but the latest `kept`. */
  async add(
    tx: Transaction,
    id: string,
    kind: SealedKind,
    value: Uint8Array,
    { origin = "", kept = Number.POSITIVE_INFINITY } = {},
  ): Promise<Head> {
    const before = tx.get(heads, id) ?? {
      version: 0,
      oldest: 1,
      wrappedKey: seal(this.#wrapping, randomBytes(32), id).toString("base64"),
    };
    const version = before.version + 1;
    const head = {
      ...before,
      kind,
      version,
      oldest: Math.max(before.oldest, version - kept + 1),
      modifiedMs: this.parts.now(),
      origin,
    };
    const sealed = seal(this.#keyOf(id, head), value, valueKey(id, version));
    const { store, tree, quotas } = this.parts;
    const moreBytes = usageOf(sealed) - usageOfVersions(tx, id, before.oldest, head.oldest - 1);
    const { owner } = tree.resolve(tx, id, "resource_id");
    if (store.sharing) await quotas.requireRoom(tx, owner, moreBytes);
    else quotas.charge(tx, owner, moreBytes);
    for (let old = before.oldest; old < head.oldest; old++) tx.delete(values, valueKey(id, old));
    tx.put(values, valueKey(id, version), sealed);
    tx.put(heads, id, head);
    return head;
  }

  setOldest(tx: Transaction, id: string, head: Head, oldest: number): void {
    tx.put(heads, id, { ...head, oldest });
  }

  #keyOf(id: string, { wrappedKey }: Head): Buffer {
    return unseal(this.#wrapping, Buffer.from(wrappedKey, "base64"), id) ?? damaged();
  }

  #follow(tx: Transaction, { before, after, source }: Change): void {
    const original = before ?? source;
    const head =
      original && hasKind(original.kinds, Kind.secret, Kind.transitKey) ? tx.get(heads, original.id) : undefined;
    if (!original || !head) return;
    // The copy would be the copier's to read, and the audit log would not show that.
    if (source) throw failedPrecondition(`${quote(source.name)} is a ${nouns[head.kind]}, which cannot be copied`);
    if (after && !hasKind(after.kinds, head.kind)) throw invalid("resource.kind", `must keep ${head.kind}`);
    if (original.owner !== after?.owner && !this.parts.store.sharing)
      this.parts.quotas.transfer(tx, original, after, usageOfVersions(tx, original.id, firstKept(head), head.version));
    if (after) return;
    tx.delete(heads, original.id);
    for (let version = firstKept(head); version <= head.version; version++)
      tx.delete(values, valueKey(original.id, version));
  }
}

export async function checkVault(inspection: Inspection, tree: TreeCheck, keys: DerivedKeys): Promise<void> {
  inspection.exempts(values);
  for await (const [id, head] of inspection.records(heads)) {
    const owner = tree.require(id, [head.kind], "its versions are")?.owner;
    if (owner) addUsage(inspection.expected, owner, usageOfVersions(inspection, id, firstKept(head), head.version));
    const key = unseal(keys.secret("secrets"), Buffer.from(head.wrappedKey, "base64"), id);
    for (let version = firstKept(head); version <= head.version; version++) {
      const sealed = inspection.get(values, valueKey(id, version));
      if (!key || !sealed || !unseal(key, sealed, valueKey(id, version)))
        inspection.fault(`version ${version} of the ${nouns[head.kind]} ${tree.pathOf(id)} is lost`);
    }
  }
}

/** Format 10 did not count them against quotas. */
export const countAllSecrets: Migration = async (tx, old) => {
  if (old.get(positions, "")) return;
  for await (const [id, head] of old.scan(heads, { prefix: "" })) {
    const owner = old.get(resources, id)?.owner;
    if (owner) addUsage(tx, owner, usageOfVersions(old, id, firstKept(head), head.version));
  }
};

function usageOf(sealed: Uint8Array | undefined): number {
  const overheadBytes = 128;
  return sealed ? sealed.length + overheadBytes : 0;
}

function usageOfVersions(reader: Pick<Reader, "get">, id: string, first: number, last: number): number {
  let bytes = 0;
  for (let version = first; version <= last; version++) bytes += usageOf(reader.get(values, valueKey(id, version)));
  return bytes;
}

function firstKept({ kind, oldest }: Head): number {
  return kind === Kind.secret ? oldest : 1;
}

function valueKey(id: string, version: number): string {
  return keyOf(id, sortable(version));
}

function damaged(): never {
  throw new VoltError(Code.DataLoss, "the stored value is damaged; restore the node from a backup");
}

async function usageOfOwner(reader: Reader, owner: string): Promise<number> {
  const prefix = exactPrefix("owner", owner);
  let bytes = 0;
  for await (const [key] of reader.scan(resourceIndex, { prefix })) {
    const id = key.slice(prefix.length);
    const head = reader.get(heads, id);
    if (head) bytes += usageOfVersions(reader, id, firstKept(head), head.version);
  }
  return bytes;
}
