import { createPublicKey, randomUUID } from "node:crypto";
import { deriveDid, isDerivedDid, isVoltDid, mayClaimDid } from "../../../base/crypto/did.js";
import { Code, invalid, notFound, permissionDenied, quote, VoltError } from "../../../base/errors.js";
import { AliasType, hasKind, Kind } from "../../../base/kinds.js";
import { checkName } from "../../../base/names.js";
import type { SaveIdentityRequest } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Identity, PolicyDecision } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Caller } from "../../../rpc/route.js";
import type { Core } from "../../core.js";
import type { ResourceRecord } from "../../resources/record.js";
import { difference } from "../../resources/tree.js";
import type { Transaction } from "../../store/transaction.js";
import { parseDocument } from "../dids/document.js";
import {
  type Alias,
  aliasMatcher,
  isDenied,
  isGroup,
  isKey,
  isUsableKey,
  parseAlias,
  plainAlias,
  sameAlias,
} from "./aliases.js";

export type IdentityEditorParts = Pick<
  Core,
  "tree" | "identities" | "sessions" | "registry" | "editor" | "policy" | "audit" | "limits"
>;

const privilege = "volt:save-identity";

/** Creates and changes identities and groups on a caller's behalf. Rights on a home folder count for nothing here. */
export class IdentityEditor {
  constructor(private readonly parts: IdentityEditorParts) {}

  async save(tx: Transaction, caller: Caller, request: SaveIdentityRequest): Promise<ResourceRecord> {
    const { identities, registry, editor, policy, audit, limits } = this.parts;
    const { identity, create, didDocument } = request;
    if (!identity?.resource) throw invalid("identity.resource", "is required");
    const privileged = policy.hasPrivilege(tx, caller, privilege);
    const existing = create ? undefined : identities.find(tx, identity.resource.id);
    if (existing?.id !== caller.identityId) policy.requirePrivilege(tx, caller, privilege);
    if (!create && !existing)
      throw notFound(`identity.resource.id: there is no identity ${quote(identity.resource.id)}`);
    if (existing?.id === identities.ownerId && !caller.isOwner)
      throw permissionDenied("only the node's owner may change its identity");

    const given = identity.alias.map((alias) => parseAlias(alias, caller.principal, limits));
    const parent = request.createInParentId;
    if (parent && parent !== this.parts.tree.rootId) given.push(plainAlias(AliasType.group, parent, caller.principal));
    const resource = existing ?? (await this.#create(tx, identity, given, didDocument));
    const { id: did } = resource;
    const before = identities.aliasesOf(tx, did);
    if (didDocument) {
      await registry.register(
        tx,
        { json: didDocument, signature: request.didUpdateSignature },
        { field: "did_document", did },
      );
    }
    const after = this.#merge(tx, resource, request, given, privileged);
    if (!privileged) requireOwnChange(before, after);
    const { lease, bounds } = this.parts.sessions.get(tx, caller.sessionId) ?? {};
    if (!privileged || (did === caller.identityId && (lease || bounds)))
      this.#requireRightToKeys(tx, caller, identities.aliasesOf(tx, did), after);
    this.#checkKeys(resource, before, after, privileged);
    await identities.setAliases(tx, did, after);
    await registry.introduce(tx, did, undefined);
    audit.record(tx, "grant", caller, `${create ? "created" : "saved"} the identity ${did}${summaryOf(before, after)}`);
    return editor.amend(tx, caller, resource, create ? { ...identity.resource, version: 0n } : identity.resource);
  }

  async #create(
    tx: Transaction,
    { resource }: Identity,
    given: readonly Alias[],
    document: string,
  ): Promise<ResourceRecord> {
    const { tree, identities, limits } = this.parts;
    const parsed = document ? parseDocument(document, "did_document", limits) : undefined;
    const firstPem = given.find(isKey)?.publicKeyPem;
    const key = parsed?.keys[0] ?? (firstPem ? createPublicKey(firstPem) : undefined);
    const did = resource?.id || parsed?.did || (key ? deriveDid(key) : `did:volt:${randomUUID()}`);
    if (!isVoltDid(did))
      throw invalid("identity.resource.id", 'must be empty, or "did:volt:" and a UUID in lower case');
    if (tree.get(tx, did)) throw new VoltError(Code.AlreadyExists, `identity.resource.id ${quote(did)} is taken`);
    const known = identities.aliasesOf(tx, did).length > 0;
    if (!known && isDerivedDid(did) && !(key && mayClaimDid(key, did)))
      throw invalid("identity.resource.id", "is derived from a key, which must be its first alias");
    // Whoever asked to join under this DID first must not inherit what is prepared for someone else.
    if (known && key && !parsed) await identities.pin(tx, did, key);
    if (parsed && !known) await identities.pin(tx, did, parsed.keys[0]);
    const name = checkName("identity.resource.name", resource?.name ?? "", limits);
    return identities.ensureHome(tx, did, name, hasKind(resource?.kind ?? [], Kind.group));
  }

  /** The aliases after the request's purge, deletions and additions. */
  #merge(
    tx: Transaction,
    { id: did }: ResourceRecord,
    request: SaveIdentityRequest,
    given: readonly Alias[],
    privileged: boolean,
  ): Alias[] {
    const stored = this.parts.identities.aliasesOf(tx, did);
    let aliases = stored.filter((alias) => !request.purgeAliases || (!privileged && isImposed(alias)));
    for (const wanted of request.deleteAlias) {
      if (!wanted.id && !wanted.alias && !wanted.publicKey)
        throw invalid("delete_alias", "needs an id, an alias or a public_key");
      const matches = aliasMatcher(wanted, "delete_alias", false);
      if (!stored.some(matches)) throw notFound("delete_alias: the identity has no such alias");
      aliases = aliases.filter((alias) => !matches(alias));
    }
    for (const alias of given.map((each) => (isGroup(each) ? this.#membership(tx, did, each) : each))) {
      const old = stored.find((other) => sameAlias(other, alias));
      // A key that an identity gives itself is ready for use: that is how it moves to a new one.
      const vouched = !old && isKey(alias) && !alias.authenticate && alias.issuerId === did;
      const authenticate = vouched ? PolicyDecision.PERMIT : alias.authenticate;
      const unchanged = old?.authenticate === authenticate && old.description === alias.description;
      aliases = [
        ...aliases.filter((other) => !sameAlias(other, alias)),
        unchanged ? old : { ...alias, authenticate, id: old?.id ?? 0 },
      ];
      const holder = isKey(alias) && !old ? this.parts.identities.didOf(tx, alias.text) : undefined;
      if (holder && holder !== did && this.parts.identities.find(tx, holder))
        throw new VoltError(Code.AlreadyExists, "identity.alias.public_key is a key of another identity");
    }
    return aliases.sort((a, b) => (a.id || Number.MAX_SAFE_INTEGER) - (b.id || Number.MAX_SAFE_INTEGER));
  }

  #membership(tx: Transaction, did: string, alias: Alias): Alias {
    const { identities } = this.parts;
    const group = identities.find(tx, alias.text);
    if (!group || !hasKind(group.kinds, Kind.group))
      throw notFound(`identity.alias: there is no group ${quote(alias.text)}`);
    if (group.id === did || identities.groupsOf(tx, group.id).includes(did))
      throw invalid("identity.alias", "would put a group inside itself");
    return { ...alias, text: group.id };
  }

  /** A delegated or expiring session must not give itself permanent access. */
  #requireRightToKeys(tx: Transaction, caller: Caller, before: readonly Alias[], after: readonly Alias[]): void {
    const { added, removed } = difference(before.filter(isKey), after.filter(isKey));
    const session = this.parts.sessions.get(tx, caller.sessionId);
    if (added.length + removed.length === 0 || (session && this.parts.sessions.isPermanent(tx, session))) return;
    throw permissionDenied(
      "only a session that has no end, and is on one of the identity's own keys, may change its keys",
    );
  }

  #checkKeys(resource: ResourceRecord, before: readonly Alias[], after: readonly Alias[], privileged: boolean): void {
    if (hasKind(resource.kinds, Kind.group) && after.some(isKey))
      throw invalid("identity.alias", "cannot be a key: a group has none");
    const mayLockOut = privileged && resource.id !== this.parts.identities.ownerId;
    if (!mayLockOut && before.some(isUsableKey) && !after.some(isUsableKey))
      throw invalid("identity.alias", "must keep a key, or you could never come back");
  }
}

/** What others decided about an identity, and it cannot change itself. */
function isImposed(alias: Alias): boolean {
  return isGroup(alias) || isDenied(alias) || alias.authenticate === PolicyDecision.PROMPT;
}

function requireOwnChange(before: readonly Alias[], after: readonly Alias[]): void {
  const keeps = before.filter(isImposed).every((alias) => after.includes(alias));
  if (keeps && after.filter(isGroup).every((alias) => before.includes(alias))) return;
  throw permissionDenied(`changing your groups, or a key that was denied, needs ${privilege}`);
}

function summaryOf(before: readonly Alias[], after: readonly Alias[]): string {
  const named = (sign: string, list: readonly Alias[], others: readonly Alias[]): string[] =>
    list.filter((alias) => !others.includes(alias)).map(({ type, text }) => ` ${sign}${type} ${quote(text)}`);
  return [...named("-", before, after), ...named("+", after, before)].join(",");
}
