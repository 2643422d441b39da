import { randomUUID } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { create } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { splitAddress } from "../../base/address.js";
import { SerialQueue } from "../../base/async/serial-queue.js";
import {
  Code,
  failedPrecondition,
  hasCode,
  invalid,
  messageOf,
  quote,
  unavailable,
  unsupported,
  VoltError,
} from "../../base/errors.js";
import { Kind, siteUrlAttribute } from "../../base/kinds.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import {
  type PublishFolderRequest,
  SaveHttpForwarderRequestSchema,
} from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { AttributeDataType, ResourceAttributeSchema, ResourceSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Caller } from "../../rpc/route.js";
import type { SiteForwarders } from "./forwarders.js";
import type { SiteOrigins } from "./origins.js";
import { type Publisher, requireRoom, type SiteParts } from "./parts.js";
import { hostOfPublication, type Publication, placeOf, type Site } from "./records.js";

/** Publishing: a record here, which lets one relay ask for a folder or a server, and a forwarder there. */
export class Publications {
  readonly #changes = new SerialQueue();

  constructor(
    private readonly parts: SiteParts,
    private readonly origins: SiteOrigins,
    private readonly forwarders: SiteForwarders,
  ) {
    // For a plain DeleteResource. A forwarder that stays behind reaches nothing, and the next one there replaces it.
    parts.records.onChange((before, after) => {
      if (before?.kind === "publication" && !after)
        void this.#changes.run(() => this.#withdraw(before)).catch(() => {});
    });
  }

  publish(
    request: PublishFolderRequest,
    caller: Caller,
  ): Promise<{ record: ResourceRecord; url: string; forwarderId: string }> {
    return this.#changes.run(async () => {
      const { store, records, policy } = this.parts;
      const { domain, pathPrefix: path, address } = request;
      if (request.authEnabled || request.invitee.length > 0) throw unsupported("auth_enabled", "sign-in for sites");
      if (Boolean(address) === Boolean(request.path)) throw invalid("path or address", "is required, and not both");
      if (address) policy.requirePrivilege(store, caller, "volt:expose");
      if (address && !splitAddress(address)?.port)
        throw invalid("address", `must be "host:port", not ${quote(address)}`);
      const folder = address ? "" : await this.parts.checkFolder(request.path, "path");
      const old = request.resource?.id
        ? this.#named(caller, request.resource.id, Action.write, "resource.id")
        : undefined;
      const relayId = this.#relayIn(request.relayId || (old && (old.relayId || this.parts.tree.rootId)) || "");
      if (old && (old.relayId !== relayId || Boolean(old.address) !== Boolean(address)))
        throw invalid("a publication", "keeps its relay, and stays a folder or a server; unpublish it first");
      if (!old) requireRoom(this.parts);
      const twin = records
        .of("publication")
        .find(
          (each) =>
            each !== old && each.relayId === relayId && isDeepStrictEqual(placeOf(each), placeOf({ domain, path })),
        );
      if (twin)
        throw new VoltError(
          Code.AlreadyExists,
          `that address is taken, by this node's publication ${twin.id}; unpublish it first`,
        );

      const id = old?.id ?? randomUUID();
      const publisher = this.#publisher(relayId, caller);
      const forwarding = { domain, path, host: hostOfPublication(id), port: 80, forwardHost: true };
      const anew = (): ReturnType<Publisher["saveForwarder"]> =>
        publisher.saveForwarder({ ...forwarding, create: true, resource: {} });
      const { id: forwarderId, url } = await (old
        ? publisher
            .saveForwarder({ ...forwarding, resource: { id: old.forwarderId } })
            .catch((error: unknown) => (hasCode(error, Code.NotFound) ? anew() : Promise.reject(error)))
        : anew());
      const folderOptions = {
        cacheSeconds: 0,
        catchAll: request.catchAllEnabled ? request.catchAll : "",
        listsFolders: request.listFolders,
      };
      const site = { kind: "publication", id, relayId, forwarderId, domain, path, address, ...folderOptions } as const;
      try {
        if (!old) await this.origins.listen(site);
        return { record: await this.#save(request, caller, site, { folder, url, isNew: !old }), url, forwarderId };
      } catch (error) {
        if (!old) this.origins.stop(id);
        if (forwarderId !== old?.forwarderId) await publisher.deleteForwarder(forwarderId).catch(() => {});
        throw error;
      }
    });
  }

  unpublish(reference: string, caller: Caller): Promise<void> {
    return this.#changes.run(async () => {
      const { store, tree, audit } = this.parts;
      const site = this.#named(caller, reference, Action.delete, "resource_id");
      await this.#withdraw(site).catch((error: unknown) => {
        const advice = "try again, or delete the resource, which ends it on this side";
        throw unavailable(`the relay's forwarder could not be removed (${messageOf(error)}); ${advice}`);
      });
      await store.write(async (tx) => {
        const record = tree.resolve(tx, site.id, "resource_id");
        if (tree.hasChildren(tx, record.id)) throw failedPrecondition("it holds other resources; delete it with them");
        await tree.remove(tx, record);
        audit.record(tx, "privileged", caller, `unpublished ${site.id}`);
      });
    });
  }

  #save(
    request: PublishFolderRequest,
    caller: Caller,
    site: Publication & Site,
    facts: { folder: string; url: string; isNew: boolean },
  ): Promise<ResourceRecord> {
    const { store, records, editor, audit, changed } = this.parts;
    const { folder, url, isNew } = facts;
    const given = request.resource ?? create(ResourceSchema);
    const value = [{ value: { case: "string", value: url } } as const];
    const urlAttribute = create(ResourceAttributeSchema, {
      attributeId: siteUrlAttribute,
      dataType: AttributeDataType.STRING,
      value,
    });
    const attribute = [...given.attribute.filter(({ attributeId }) => attributeId !== siteUrlAttribute), urlAttribute];
    const name = given.name || (isNew ? (site.domain + site.path).replace(/^\//, "").replaceAll("/", "-") : "");
    const save = {
      resource: { ...given, id: site.id, name, attribute, store: "" },
      create: isNew,
      createInParentId: "",
      purgeAttributes: false,
    };
    const additions = folder
      ? {
          kinds: [Kind.publishedFolder, Kind.folder, Kind.linkedFolder],
          record: { disk: { path: folder, mirrored: false } },
        }
      : { kinds: [Kind.publishedFolder] };
    return store.write(async (tx) => {
      const record = await editor.save(tx, caller, save, additions);
      records.save(tx, site);
      tx.afterCommit(changed);
      audit.record(tx, "privileged", caller, `published ${quote(folder || site.address)} at ${quote(url)}`);
      return record;
    });
  }

  #named(caller: Caller, reference: string, action: Action, field: string): Publication & Site {
    const { store, policy, records } = this.parts;
    const site = records.get(policy.require(store, caller, action, reference, field).id);
    if (site?.kind !== "publication") throw invalid(field, "must name a publication");
    return site;
  }

  /** Empty for this node itself. */
  #relayIn(given: string): string {
    const ids = [...this.parts.relays().keys()];
    if (given) return given === this.parts.tree.rootId ? "" : given;
    if (ids.length > 1)
      throw invalid("relay_id", `is required, since the node is attached to several relays: ${ids.join(", ")}`);
    return ids[0] ?? "";
  }

  #publisher(relayId: string, caller?: Caller): Publisher {
    const { store, tree, records } = this.parts;
    const relay = this.parts.relays().get(relayId);
    if (relay) return relay;
    if (relayId) throw unavailable(`the node is not attached to the relay ${quote(relayId)}`);
    return {
      saveForwarder: async (fields) => {
        const request = create(SaveHttpForwarderRequestSchema, fields);
        const { record, url } = await this.forwarders.save(
          { ...request, targetIdentity: tree.rootId },
          caller as Caller,
          true,
        );
        return { id: record.id, url };
      },
      deleteForwarder: (id) =>
        store.write(async (tx) => {
          const record = records.get(id)?.kind === "forwarder" && tree.get(tx, id);
          if (record && !tree.hasChildren(tx, id)) await tree.remove(tx, record);
        }),
    };
  }

  async #withdraw({ relayId, forwarderId }: Publication): Promise<void> {
    await this.#publisher(relayId)
      .deleteForwarder(forwarderId)
      .catch((error: unknown) => (hasCode(error, Code.NotFound) ? undefined : Promise.reject(error)));
  }
}
