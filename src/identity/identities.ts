import { createPublicKey, type KeyObject } from "node:crypto";
import { fingerprintOf, publicKeyPem } from "../crypto/keys.js";
import { Code, invalid, quote, VoltError } from "../errors.js";
import { hasKind, Kind } from "../kinds.js";
import type { Change, Tree } from "../resources/tree.js";
import { jsonTable, type Reader } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import type { Sessions } from "./sessions.js";

/** A DID and the keys that speak for it. It outlives its home folder, so that nobody else can take the DID. */
interface IdentityRecord {
  readonly id: string;
  readonly publicKeyPems: readonly string[];
  /** Whether it was ever approved. */
  readonly joined: boolean;
}

const identities = jsonTable<IdentityRecord>("identities", { cached: true });
/** From a key's fingerprint to the first DID that showed it. */
const identitiesByKey = jsonTable<string>("identities-by-key");

/** The DIDs that the node has seen, their keys and their home folders. */
export class Identities {
  constructor(
    private readonly tree: Tree,
    private readonly sessions: Sessions,
    /** The DID of the node's owner. */
    readonly ownerId: string,
  ) {
    tree.onChange((tx, change) => this.#follow(tx, change));
  }

  keysOf(reader: Reader, did: string): KeyObject[] {
    return (reader.get(identities, did)?.publicKeyPems ?? []).map((pem) => createPublicKey(pem));
  }

  didOf(reader: Reader, key: KeyObject): string | undefined {
    return reader.get(identitiesByKey, fingerprintOf(key));
  }

  /** Ties a new DID to its key, or checks that a known one is tied to this key. */
  pin(tx: Transaction, did: string, key: KeyObject): void {
    const known = tx.get(identities, did);
    if (!known) this.addKey(tx, did, key);
    else if (!known.publicKeyPems.includes(publicKeyPem(key))) {
      throw new VoltError(Code.PermissionDenied, `${quote(did)} belongs to another key`);
    }
  }

  addKey(tx: Transaction, did: string, key: KeyObject): void {
    const known = tx.get(identities, did) ?? { id: did, publicKeyPems: [], joined: false };
    tx.put(identities, did, { ...known, publicKeyPems: [...new Set([...known.publicKeyPems, publicKeyPem(key)])] });
    if (!this.didOf(tx, key)) tx.put(identitiesByKey, fingerprintOf(key), did);
  }

  /** Gives an approved identity its home folder, unless it has one. */
  async welcome(tx: Transaction, did: string, name: string): Promise<void> {
    const known = tx.get(identities, did);
    if (known && !known.joined) tx.put(identities, did, { ...known, joined: true });
    if (this.tree.get(tx, did)) return;
    await this.tree.create(tx, {
      id: did,
      name,
      kinds: [Kind.identity, Kind.folder],
      owner: did,
      parents: [this.tree.rootId],
    });
  }

  /** Forgets a DID that was never approved and no longer waits. */
  async forgetStranger(tx: Transaction, did: string): Promise<void> {
    const known = tx.get(identities, did);
    if (!known || known.joined || (await this.sessions.ofIdentity(tx, did)).length > 0) return;
    for (const key of this.keysOf(tx, did))
      if (this.didOf(tx, key) === did) tx.delete(identitiesByKey, fingerprintOf(key));
    tx.delete(identities, did);
  }

  async #follow(tx: Transaction, { before, after }: Change): Promise<void> {
    if (!before || after || !hasKind(before.kinds, Kind.identity)) return;
    if (before.id === this.ownerId) throw invalid("resource_id", "names the node's owner, who cannot be deleted");
    for (const session of await this.sessions.ofIdentity(tx, before.id)) this.sessions.delete(tx, session);
  }
}
