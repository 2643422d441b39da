import { createPublicKey, type KeyObject } from "node:crypto";
import { deriveDid, isDerivedDid } from "../../../base/crypto/did.js";
import { fingerprintOf } from "../../../base/crypto/keys.js";
import { invalid, permissionDenied, quote } from "../../../base/errors.js";
import { AliasType, hasKind, Kind } from "../../../base/kinds.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import { PolicyDecision } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { ResourceRecord } from "../../resources/record.js";
import { type Change, difference, type Tree } from "../../resources/tree.js";
import type { Inspection } from "../../store/inspection.js";
import { jsonTable, keyOf, lastPart, type Reader } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";
import { type Alias, isDenied, isGroup, isKey, isUsableKey, keyAlias, plainAlias } from "./aliases.js";
import type { Sessions } from "./sessions.js";

/** A DID and the keys that authenticate it. It outlives its home folder, so that nobody else can take the DID. */
interface IdentityRecord {
  readonly aliases: readonly Alias[];
  readonly lastAliasId: number;
  /** False while it has done no more than ask to join. */
  readonly kept: boolean;
}

const identities = jsonTable<IdentityRecord>("identities", { cached: true });
/** From a key's fingerprint to the first DID that showed it. */
const identitiesByKey = jsonTable<string>("identities-by-key");
/** Keyed by group and member. */
const members = jsonTable<0>("group-members");

/** The identities that have been revoked as a whole, so that no login and no new key gets them in; and the owner's revoked sessions. */
const barred = jsonTable<0>("identities-barred");

const emptyRecord: IdentityRecord = { aliases: [], lastAliasId: 0, kept: false };

/** The DIDs that the node has seen: their keys, their groups and their home folders. */
export class Identities {
  readonly #keyHooks: ((tx: Transaction, did: string) => void)[] = [];

  constructor(
    private readonly tree: Tree,
    private readonly sessions: Sessions,
    /** The DID of the node's owner. */
    readonly ownerId: string,
    private readonly limits: Limits,
    /** Runs after each commit that may have taken access away. */
    private readonly changed: () => void,
  ) {
    tree.onChange((tx, change) => this.#onResourceChange(tx, change), [Kind.identity]);
  }

  onKeysChange(hook: (tx: Transaction, did: string) => void): void {
    this.#keyHooks.push(hook);
  }

  /** The resource of an identity or a group, by DID or "@alias". */
  find(reader: Reader, reference: string): ResourceRecord | undefined {
    const resource = this.tree.find(reader, reference);
    return resource && hasKind(resource.kinds, Kind.identity) ? resource : undefined;
  }

  /** Whether the DID is taken, if only by a request to join. */
  knows(reader: Reader, did: string): boolean {
    return reader.get(identities, did) !== undefined;
  }

  aliasesOf(reader: Reader, did: string): readonly Alias[] {
    return reader.get(identities, did)?.aliases ?? [];
  }

  /** The keys that authenticate a DID now. */
  keysOf(reader: Reader, did: string): KeyObject[] {
    return this.aliasesOf(reader, did)
      .filter(isUsableKey)
      .map(({ publicKeyPem }) => createPublicKey(publicKeyPem));
  }

  aliasOfKey(reader: Reader, did: string, fingerprint: string): Alias | undefined {
    return this.aliasesOf(reader, did).find((alias) => isKey(alias) && alias.text === fingerprint);
  }

  didOf(reader: Reader, fingerprint: string): string | undefined {
    return reader.get(identitiesByKey, fingerprint);
  }

  /** The groups that it is in, directly or through others. */
  groupsOf(reader: Reader, did: string): string[] {
    const found = new Set([did]);
    for (const id of found) for (const alias of this.aliasesOf(reader, id)) if (isGroup(alias)) found.add(alias.text);
    return [...found].slice(1);
  }

  /** The groups that it is in directly. */
  directGroupsOf(reader: Reader, did: string): string[] {
    return this.aliasesOf(reader, did).flatMap((alias) => (isGroup(alias) ? alias.text : []));
  }

  /** Those who are in a group, directly or through others, and those other groups. */
  async membersOf(reader: Reader, groupId: string): Promise<string[]> {
    const found = new Set([groupId]);
    for (const id of found) {
      if (!hasKind(this.tree.get(reader, id)?.kinds ?? [], Kind.group)) continue;
      for await (const [key] of reader.scan(members, { prefix: keyOf(id, "") })) found.add(lastPart(key));
    }
    return [...found].slice(1);
  }

  /** Of the `managed` groups, the identity is then in exactly the `wanted`. A group that has been deleted is left out. */
  async setGroups(
    tx: Transaction,
    did: string,
    wanted: readonly string[],
    managed: readonly string[] = this.directGroupsOf(tx, did),
  ): Promise<void> {
    const before = this.aliasesOf(tx, did);
    const present = this.directGroupsOf(tx, did);
    const kept = before.filter(
      (alias) => !isGroup(alias) || wanted.includes(alias.text) || !managed.includes(alias.text),
    );
    const added = [...new Set(wanted)].filter((id) => !present.includes(id) && this.find(tx, id));
    if (kept.length === before.length && added.length === 0) return;
    await this.setAliases(tx, did, [...kept, ...added.map((id) => plainAlias(AliasType.group, id, this.tree.rootId))]);
  }

  /** For a key whose holder has named the DID: ties a new DID to it, or checks that a known one is tied to this key. */
  async pin(tx: Transaction, did: string, key: KeyObject): Promise<void> {
    if (!this.knows(tx, did)) await this.setAliases(tx, did, [keyAlias(key, did)]);
    else if (!this.aliasOfKey(tx, did, fingerprintOf(key)))
      throw permissionDenied(`${quote(did)} belongs to another key`);
    if (!this.didOf(tx, fingerprintOf(key))) tx.put(identitiesByKey, fingerprintOf(key), did);
  }

  /** Replaces the aliases. The sessions of a key end when it is removed or denied. */
  async setAliases(tx: Transaction, did: string, given: readonly Alias[]): Promise<void> {
    if (given.length > this.limits.maxIdentityAliases)
      throw overLimit("the identity has too many aliases", this.limits, "maxIdentityAliases");
    const before = tx.get(identities, did) ?? emptyRecord;
    let { lastAliasId } = before;
    const aliases = given.map((alias) => ({ ...alias, id: alias.id || ++lastAliasId }));
    tx.put(identities, did, { ...before, aliases, lastAliasId });
    const changesOf = (test: (alias: Alias) => boolean): Record<"added" | "removed", string[]> => {
      const textsIn = (list: readonly Alias[]): string[] => list.filter(test).map(({ text }) => text);
      return difference(textsIn(before.aliases), textsIn(aliases));
    };

    const groups = changesOf(isGroup);
    for (const group of groups.removed) tx.delete(members, keyOf(group, did));
    for (const group of groups.added) tx.put(members, keyOf(group, did), 0);

    const keys = changesOf(isKey);
    for (const fingerprint of keys.removed)
      if (this.didOf(tx, fingerprint) === did) tx.delete(identitiesByKey, fingerprint);
    // Anyone can list any key as theirs. Until its holder agrees, the key must not map a new caller to that identity.
    const trusted = aliases.filter((alias) => isKey(alias) && (alias.issuerId !== did || did === this.ownerId));
    for (const { text } of trusted) if (!this.didOf(tx, text)) tx.put(identitiesByKey, text, did);

    const usable = changesOf(isUsableKey);
    for (const fingerprint of usable.removed) {
      for (const session of await this.sessions.of(tx, did, fingerprint))
        if (session.status !== "revoked") this.sessions.delete(tx, session);
    }
    if (usable.added.length + usable.removed.length > 0) for (const hook of this.#keyHooks) hook(tx, did);
    if (before.kept) tx.afterCommit(this.changed);
  }

  /** Takes back the approval of its keys: those that it gave itself, or all. They then join as any other key does. */
  async withdrawApprovals(tx: Transaction, did: string, which: "own" | "all"): Promise<void> {
    const withdrawn = (alias: Alias): boolean =>
      alias.authenticate === PolicyDecision.PERMIT && (which === "all" || alias.issuerId === did);
    const aliases = this.aliasesOf(tx, did);
    if (aliases.some(withdrawn))
      await this.setAliases(
        tx,
        did,
        aliases.map((alias) => (withdrawn(alias) ? { ...alias, authenticate: PolicyDecision.UNKNOWN } : alias)),
      );
  }

  isBarred(reader: Reader, did: string): boolean {
    return reader.get(barred, did) !== undefined;
  }

  bar(tx: Transaction, did: string, isBarred: boolean): void {
    if (isBarred) tx.put(barred, did, 0);
    else tx.delete(barred, did);
    if (isBarred) tx.afterCommit(this.changed);
  }

  /** Bars an identity, and revokes each of its sessions. */
  async revoke(tx: Transaction, did: string, nowMs: number): Promise<void> {
    this.bar(tx, did, true);
    for (const session of await this.sessions.of(tx, did))
      this.sessions.put(tx, { ...session, status: "revoked", decidedMs: nowMs, expiresMs: 0 });
  }

  /** Whether another node has been revoked: as a whole, by its key, or by the session with which it calls this one. */
  isNodeRevoked(reader: Reader, did: string): boolean {
    const isKeyRevoked = (alias: Alias): boolean =>
      isDenied(alias) ||
      this.sessions.find(reader, { identityId: did, fingerprint: alias.text, sessionName: "" })?.status === "revoked";
    // A node always calls with the key that its DID is derived from, whatever others its identity has had.
    const isNodesKey = (alias: Alias): boolean =>
      !isDerivedDid(did) || deriveDid(createPublicKey(alias.publicKeyPem)) === did;
    return (
      this.isBarred(reader, did) || this.aliasesOf(reader, did).filter(isKey).filter(isKeyRevoked).some(isNodesKey)
    );
  }

  /** From now on the DID is never forgotten. */
  keep(tx: Transaction, did: string): void {
    const record = tx.get(identities, did) ?? emptyRecord;
    if (!record.kept) tx.put(identities, did, { ...record, kept: true });
  }

  /** Gives an identity its resource and home folder, unless it has one. Groups belong to the node's owner. */
  async ensureHome(tx: Transaction, did: string, name: string, asGroup = false): Promise<ResourceRecord> {
    this.keep(tx, did);
    const kinds = [Kind.identity, Kind.folder, ...(asGroup ? [Kind.group] : [])];
    const owner = asGroup ? this.ownerId : did;
    return this.tree.get(tx, did) ?? this.tree.create(tx, { id: did, name, kinds, owner, parents: [this.tree.rootId] });
  }

  /** Forgets a DID that was never approved and no longer waits. */
  async forgetUnapproved(tx: Transaction, did: string): Promise<void> {
    if (tx.get(identities, did)?.kept !== false || (await this.sessions.of(tx, did)).length > 0) return;
    await this.setAliases(tx, did, []);
    tx.delete(identities, did);
  }

  async #onResourceChange(tx: Transaction, { before, after }: Change): Promise<void> {
    if (!before || after) return;
    const did = before.id;
    if (did === this.ownerId) throw invalid("resource_id", "names the node's owner, who cannot be deleted");
    for (const session of await this.sessions.of(tx, did)) this.sessions.delete(tx, session);
    this.bar(tx, did, false);
    // Only its keys stay, so it must join again to come back.
    await this.setAliases(tx, did, this.aliasesOf(tx, did).filter(isKey));
    await this.withdrawApprovals(tx, did, "all");
    for await (const [key] of tx.scan(members, { prefix: keyOf(did, "") })) {
      const member = lastPart(key);
      await this.setAliases(
        tx,
        member,
        this.aliasesOf(tx, member).filter((alias) => !isGroup(alias) || alias.text !== did),
      );
    }
  }
}

export async function checkIdentities(inspection: Inspection): Promise<void> {
  inspection.derives(members);
  for await (const [did, { aliases }] of inspection.records(identities))
    for (const { text } of aliases.filter(isGroup)) inspection.expected.put(members, keyOf(text, did), 0);
  // Which DID showed a key first is kept nowhere else.
  for await (const [fingerprint, did] of inspection.records(identitiesByKey)) {
    if (inspection.get(identities, did)?.aliases.some((alias) => isKey(alias) && alias.text === fingerprint)) continue;
    inspection.fault(`a key leads to ${quote(did)}, which does not have it`, (tx) =>
      tx.delete(identitiesByKey, fingerprint),
    );
  }
}
