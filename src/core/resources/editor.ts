import { randomUUID } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { Action } from "../../base/actions.js";
import { collect } from "../../base/async/collect.js";
import { Code, invalid, permissionDenied, quote, VoltError } from "../../base/errors.js";
import { canonicalTerm, hasKind, Kind } from "../../base/kinds.js";
import type { Limits } from "../../base/limits.js";
import { checkName, comparable } from "../../base/names.js";
import { isAliasOrDid } from "../../base/references.js";
import type { SaveResourceRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Resource } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Caller } from "../../rpc/route.js";
import type { Policy } from "../auth/policy/policy.js";
import type { Parameters } from "../parameters/parameters.js";
import type { Transaction } from "../store/transaction.js";
import { mergeAttributes, withFlag } from "./attributes.js";
import type { ResourceRecord } from "./record.js";
import { serviceRecord } from "./service-description.js";
import { ensureSystemFolder } from "./system-folders.js";
import type { Tree } from "./tree.js";

/** What SaveResource and its typed variants, such as SaveWire, have in common. */
export type SaveRequest = Pick<SaveResourceRequest, "resource" | "create" | "createInParentId" | "purgeAttributes"> & {
  readonly uniqueName?: boolean;
};

/** What a typed save adds to the resource. */
export interface Additions {
  readonly kinds?: readonly string[];
  /** Boolean attributes to set. */
  readonly flags?: readonly string[];
  /** Fields that no request has. */
  readonly record?: Pick<ResourceRecord, "content" | "stat" | "disk">;
}

type Fields = Pick<ResourceRecord, "name" | "description" | "kinds" | "aliases" | "attributes" | "service">;

/** Only the node gives these, and they cannot be removed. */
const reservedKinds = [Kind.root, Kind.identity, Kind.group];

/** Creates and changes resources on a caller's behalf. */
export class ResourceEditor {
  constructor(
    private readonly tree: Tree,
    private readonly policy: Policy,
    private readonly parameters: Parameters,
    private readonly limits: Limits,
  ) {}

  save(tx: Transaction, caller: Caller, request: SaveRequest, additions: Additions = {}): Promise<ResourceRecord> {
    const { resource } = request;
    if (!resource) throw invalid("resource", "is required");
    if (request.create) return this.#create(tx, caller, resource, request, additions);
    if (!resource.id) throw invalid("resource.id", "is required, unless create is set");
    const before = this.policy.require(tx, caller, Action.write, resource.id, "resource.id");
    const fields = this.#fields(caller, before.id, resource, before, request.purgeAttributes, additions);
    const renamed = !isDeepStrictEqual([fields.name, fields.aliases], [before.name, before.aliases]);
    // Shares are addressed by these, so a right to write in someone's home must not reach them.
    if (
      renamed &&
      hasKind(before.kinds, Kind.identity) &&
      !caller.isOwner &&
      (caller.identityId !== before.id || caller.scopes)
    ) {
      throw permissionDenied("only an identity itself, or the node's owner, may change its name and aliases");
    }
    return this.#update(tx, caller, before, resource, fields);
  }

  /** Changes a resource for a caller whose right to do so was checked in another way. */
  amend(tx: Transaction, caller: Caller, before: ResourceRecord, resource: Resource): Promise<ResourceRecord> {
    return this.#update(
      tx,
      caller,
      before,
      resource,
      this.#fields(caller, before.id, resource, before, false, { kinds: before.kinds }),
    );
  }

  async #create(
    tx: Transaction,
    caller: Caller,
    resource: Resource,
    request: SaveRequest,
    additions: Additions,
  ): Promise<ResourceRecord> {
    const parentId = request.createInParentId || (await this.#homeOf(tx, caller));
    const parent = this.policy.require(tx, caller, Action.create, parentId, "create_in_parent_id");
    const id = this.#newId(resource);
    const fields = this.#fields(caller, id, resource, undefined, true, additions);
    if (request.uniqueName && (await collect(this.tree.children(tx, parent.id, fields.name))).length > 0)
      throw new VoltError(Code.AlreadyExists, `resource.name ${quote(fields.name)} is taken in that folder`);
    const owner = this.#owner(tx, caller, resource, caller.principal);
    return await this.tree.create(tx, Object.assign(fields, { id, owner, parents: [parent.id] }));
  }

  #update(
    tx: Transaction,
    caller: Caller,
    before: ResourceRecord,
    resource: Resource,
    fields: Fields,
  ): Promise<ResourceRecord> {
    if (resource.version !== 0n && resource.version !== BigInt(before.version)) {
      const versions = `is ${resource.version}, but the resource is now at ${before.version}`;
      throw new VoltError(Code.Aborted, `resource.version ${versions}; read it again and repeat the change`);
    }
    if (fields.name !== before.name) this.policy.requireOffPaths(tx, caller, before, { ...before, name: fields.name });
    return this.tree.update(tx, before, { ...fields, owner: this.#owner(tx, caller, resource, before.owner) });
  }

  #fields(
    caller: Caller,
    id: string,
    resource: Resource,
    before: ResourceRecord | undefined,
    purge: boolean,
    additions: Additions,
  ): Fields {
    // A resource that was read may be saved back as it is.
    if (resource.store && resource.store !== before?.disk?.path) {
      const methods = "SaveSymbolicLink and SaveMirroredLink";
      throw permissionDenied(`resource.store can be set only by ${methods}`);
    }
    if (resource.child.length > 0)
      throw invalid("resource.child", "must be empty: save each child with create_in_parent_id");
    // Proto3 cannot tell "leave it" from "clear it". Only a request with the whole resource clears.
    const whole = resource.name !== "" && (resource.kind.length > 0 || resource.version !== 0n);
    const kept = whole ? undefined : before;
    const attributes = mergeAttributes(purge ? [] : (before?.attributes ?? []), resource.attribute, this.limits);
    // The node describes a server behind it, and a resource that was read may be saved back.
    const service = hasKind(before?.kinds ?? [], Kind.grpcService) ? undefined : resource.serviceDescription;
    return {
      name: checkName("resource.name", resource.name || (before?.name ?? ""), this.limits),
      description: resource.description || (kept?.description ?? ""),
      kinds: this.#kinds(resource.kind.length > 0 ? resource.kind : (kept?.kinds ?? []), before, additions),
      aliases: resource.alias.length > 0 ? this.#aliases(resource.alias) : (kept?.aliases ?? []),
      attributes: (additions.flags ?? []).reduce(withFlag, attributes),
      service: service
        ? serviceRecord(service, before?.service, { id, owner: before?.owner ?? caller.principal }, caller)
        : kept?.service,
      ...additions.record,
    };
  }

  #kinds(given: readonly string[], before: ResourceRecord | undefined, additions: Additions): string[] {
    if (!before && given.length === 0 && !additions.kinds) return [];
    const reserved = reservedKinds.filter((kind) => hasKind(before?.kinds ?? [], kind));
    for (const kind of given) {
      checkName("resource.kind", kind, this.limits);
      if (hasKind([kind], ...reservedKinds) && !hasKind([kind], ...reserved))
        throw invalid("resource.kind", `cannot include ${quote(kind)}, which only the node gives`);
    }
    return distinct([...given, ...reserved, ...(additions.kinds ?? [])], canonicalTerm);
  }

  #aliases(given: readonly string[]): string[] {
    // The Rust gRPC client saves an alias as it is used.
    const aliases = given.map((alias) => alias.replace(/^@/, ""));
    for (const alias of aliases) {
      checkName("resource.alias", alias, this.limits);
      if (alias.startsWith("@")) throw invalid("resource.alias", 'must not begin with "@@"');
    }
    return distinct(aliases, comparable);
  }

  /** Empty where the tree can choose it, which spares looking whether it is taken. */
  #newId({ id: given, serviceDescription }: Resource): string {
    if (!given) return serviceDescription ? randomUUID() : "";
    if (isAliasOrDid(given))
      throw invalid("resource.id", 'must not begin with "@" or "did:"; leave it empty to get one');
    return checkName("resource.id", given, this.limits);
  }

  #owner(tx: Transaction, caller: Caller, resource: Resource, current: string): string {
    if (!resource.owner || resource.owner === current) return current;
    if (!caller.isOwner) throw permissionDenied("resource.owner can be set only by the node's owner");
    if (hasKind(this.tree.find(tx, resource.id)?.kinds ?? [], ...reservedKinds))
      throw invalid("resource.owner", "cannot change on the root or on an identity");
    const owner = this.tree.find(tx, resource.owner);
    if (!owner || !hasKind(owner.kinds, Kind.identity))
      throw invalid("resource.owner", "must be an identity on this node");
    return owner.id;
  }

  async #homeOf(tx: Transaction, caller: Caller): Promise<string> {
    if (caller.identityId) return caller.identityId;
    if (this.parameters.current.enableAnonymousCreate) return (await ensureSystemFolder(tx, this.tree, "anonymous")).id;
    const advice = "set create_in_parent_id, authenticate with did_public_key, or have enable_anonymous_create set";
    throw permissionDenied(`a session with no DID has no home folder; ${advice}`);
  }
}

/** The first of each group of items that are the same under `form`. */
function distinct(items: readonly string[], form: (item: string) => string): string[] {
  const firsts = new Map<string, string>();
  for (const item of items) if (!firsts.has(form(item))) firsts.set(form(item), item);
  return [...firsts.values()];
}
