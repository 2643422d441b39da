import { create } from "@bufbuild/protobuf";
import { failedPrecondition } from "../../base/errors.js";
import { canonicalTerm, DatabaseAttribute, takesEncryptedFlag } from "../../base/kinds.js";
import { ResourceAttributeQuerySchema } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Parameters } from "../parameters/parameters.js";
import { isSwitchedOn } from "../resources/attributes.js";
import type { ResourceRecord } from "../resources/record.js";
import { search } from "../resources/search.js";
import { anyOf, attributeTerm } from "../resources/terms.js";
import type { Change } from "../resources/tree.js";
import type { Transaction } from "../store/transaction.js";
import { Conversion, type ConversionParts } from "./conversion.js";

interface Parts extends ConversionParts {
  readonly parameters: Parameters;
}

function isFlagged(record: ResourceRecord | undefined): boolean {
  if (
    !record?.attributes.some((each) => canonicalTerm(each.name) === DatabaseAttribute.encrypted && isSwitchedOn(each))
  )
    return false;
  return takesEncryptedFlag(record.kinds);
}

/** Decides what is encrypted at rest: everything under `encrypt_store`, and else the resources that have Volt's flag. */
export class Encryption {
  readonly conversion: Conversion;
  /** For each resource with the flag, its scopes in the store's cipher, and how to release each. */
  readonly #flagged = new Map<string, Map<string, () => void>>();

  constructor(private readonly parts: Parts) {
    const { store, tree, parameters } = parts;
    this.conversion = new Conversion(parts);
    store.cipher.coversAll = parameters.current.encryptStore;
    tree.mustBlind = this.covers;
    tree.onChange((tx, change) => this.#follow(tx, change));
    parameters.onSave((tx, { encryptStore }) => {
      if (encryptStore === undefined) return;
      if (encryptStore) {
        this.#requireNoPool("encrypt_store");
        this.conversion.request(tx);
      }
      tx.afterCommit(() => {
        store.cipher.coversAll = encryptStore;
      });
    });
  }

  readonly covers = (record: ResourceRecord): boolean => this.parts.store.cipher.coversAll || isFlagged(record);

  get flaggedIds(): string[] {
    return [...this.#flagged.keys()];
  }

  /** Finds the resources that have the flag. Call it before any feature opens. */
  async load(): Promise<void> {
    const { store, tree } = this.parts;
    // An earlier release may have stored one there, where it cannot be honoured.
    if (store.sharing) return;
    const terms = [DatabaseAttribute.encrypted, DatabaseAttribute.encrypted.replace("volt", "tdx")].map((attributeId) =>
      attributeTerm(create(ResourceAttributeQuerySchema, { attributeId }), tree.blind),
    );
    let isAnyPlain = false;
    for await (const { record } of search(store, tree, [anyOf(terms)])) {
      if (!isFlagged(record)) continue;
      this.#flag(record.id);
      // An earlier release stored the flag, and ignored it.
      isAnyPlain ||= !record.blinded;
    }
    if (isAnyPlain) await store.write((tx) => this.conversion.request(tx));
  }

  /** If the resource has the flag, that also covers the records whose keys begin with `scope`. */
  addScope(resourceId: string, scope: string): void {
    const scopes = this.#flagged.get(resourceId);
    if (scopes && !scopes.has(scope)) scopes.set(scope, this.parts.store.cipher.scopes.add(scope));
  }

  #flag(id: string): void {
    if (!this.#flagged.has(id)) this.#flagged.set(id, new Map());
    this.addScope(id, id);
  }

  /** A flag counts before its commit and until after its removal, since encrypting too much does no harm. */
  #follow(tx: Transaction, { before, after, source }: Change): void {
    const { store, tree } = this.parts;
    if (after && isFlagged(after) && !isFlagged(before)) {
      this.#requireNoPool(DatabaseAttribute.encrypted);
      this.#flag(after.id);
      if (before) this.conversion.request(tx);
    }
    // The original may not have been converted yet.
    if (source && after && takesEncryptedFlag(after.kinds) && this.covers(after))
      if (!this.covers(source) || this.conversion.isPending) this.conversion.request(tx);
    if (!before || !isFlagged(before) || isFlagged(after)) return;
    tx.afterCommit(() => {
      if (isFlagged(tree.get(store, before.id))) return;
      for (const release of this.#flagged.get(before.id)?.values() ?? []) release();
      this.#flagged.delete(before.id);
    });
  }

  #requireNoPool(name: string): void {
    if (this.parts.store.sharing)
      throw failedPrecondition(
        `${name} is not for a relay pool, whose key has no passphrase; encrypt its members' disks`,
      );
  }
}
