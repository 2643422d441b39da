import { isDeepStrictEqual } from "node:util";
import { create } from "@bufbuild/protobuf";
import { collect } from "../../../base/async/collect.js";
import { Code, messageOf, quote, VoltError } from "../../../base/errors.js";
import { Kind } from "../../../base/kinds.js";
import { overLimit } from "../../../base/limits.js";
import type { ResourceInit, ResourceRecord } from "../../../core/resources/record.js";
import type { Table } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import {
  DiscoveryMode,
  OnlineStatus,
  ResourceSchema,
  ServiceHostType,
} from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { ServerPlace } from "../../../gen/voltmesh/v1/service_api_pb.js";
import { apiOf } from "../../../rpc/opaque-method.js";
import type { Caller } from "../../../rpc/route.js";
import type { OpenCall } from "../../../rpc/service-client.js";
import type { ServiceParts } from "../parts.js";
import { reflect } from "./descriptors.js";
import { descriptorSets, type ServerRecord, serversTable } from "./records.js";
import { ExposedService } from "./service.js";

/** The gRPC services behind the node, as they are stored and in memory. */
export class ServiceRegistry {
  readonly services = new Map<string, ExposedService>();
  readonly #table: Table<ServerRecord>;
  readonly #listeners: (() => void)[] = [];

  constructor(private readonly parts: ServiceParts) {
    const { tree, derivedKeys, teardown } = parts;
    this.#table = serversTable(derivedKeys);
    tree.onMessage(({ id }) => this.services.has(id), this.#decorate.bind(this));
    // For every kind, since a save may have taken this one away.
    tree.onChange((tx, { before, after }) => {
      if (!before || after || !tx.get(this.#table, before.id)) return;
      tx.delete(this.#table, before.id);
      tx.delete(descriptorSets, before.id);
      tx.afterCommit(() => this.#apply(before.id, undefined));
    });
    teardown.add({ close: () => this.services.forEach((service) => void service.close()) });
  }

  /** The listener runs whenever the methods may have changed. */
  onChange(listener: () => void): void {
    this.#listeners.push(listener);
  }

  async load(): Promise<void> {
    for await (const [id, record] of this.parts.store.scan(this.#table, { prefix: "" })) this.#apply(id, record);
  }

  start(): void {
    for (const service of this.services.values())
      if (service.record.address && service.upstreams.length === 0)
        service
          .dial()
          .catch((error: unknown) =>
            this.parts.log.warn({ service: service.id, cause: messageOf(error) }, "a server cannot be dialled"),
          );
  }

  /** Makes the service at this place, or changes the one that is there. With no descriptors it keeps the old ones. */
  async save(
    tx: Transaction,
    caller: Caller,
    { parentId, name, alias }: ServerPlace,
    record: ServerRecord,
    descriptors: Uint8Array | undefined,
  ): Promise<ResourceRecord> {
    const { tree, editor } = this.parts;
    const parent = tree.find(tx, parentId || caller.identityId);
    const namesakes = parent && name ? await collect(tree.children(tx, parent.id, name)) : [];
    const id = namesakes.find((each) => tx.get(this.#table, each.id))?.id ?? "";
    const request = { create: !id, createInParentId: parentId, uniqueName: true, purgeAttributes: false };
    const resource = create(ResourceSchema, { id, name, alias });
    const saved = await editor.save(tx, caller, { ...request, resource }, { kinds: [Kind.grpcService] });
    if (!record.address && tx.get(this.#table, saved.id)?.address)
      throw new VoltError(
        Code.AlreadyExists,
        `${quote(name)} is exposed at an address; delete it, or use another name`,
      );
    this.#put(tx, saved.id, record, descriptors);
    return saved;
  }

  #put(tx: Transaction, id: string, record: ServerRecord, descriptors: Uint8Array | undefined): void {
    const { limits } = this.parts;
    const others = [...this.services.values()].flatMap((service) => (service.id === id ? [] : service.apis));
    if (others.length + new Set(record.methods.map(({ path }) => apiOf(path))).size > limits.maxServiceApis)
      throw overLimit("there would be too many APIs behind the node", limits, "maxServiceApis");
    tx.put(this.#table, id, record);
    if (descriptors) tx.put(descriptorSets, id, descriptors);
    tx.afterCommit(() => this.#apply(id, record));
  }

  #apply(id: string, record: ServerRecord | undefined): void {
    const service = this.services.get(id) ?? new ExposedService(id, this.parts, this.#refresh.bind(this));
    if (record) {
      service.update(record);
      this.services.set(id, service);
    } else {
      service.close();
      this.services.delete(id);
    }
    for (const listener of this.#listeners) listener();
    this.parts.changed();
  }

  /** A server that was away may have come back with other methods. If it cannot say, the old ones stay. */
  async #refresh(service: ExposedService, open: OpenCall): Promise<void> {
    const { store, limits, log } = this.parts;
    const { id, record } = service;
    try {
      const found = record.reflects && (await reflect(open, limits));
      if (!found) return;
      const next = record.address ? { ...record, methods: found.methods } : record;
      const stored = store.get(descriptorSets, id);
      if (stored && Buffer.compare(stored, found.descriptors) === 0 && isDeepStrictEqual(next, record)) return;
      await store.write((tx) => {
        const present = tx.get(this.#table, id);
        if (JSON.stringify(present) === JSON.stringify(record)) this.#put(tx, id, next, found.descriptors);
      });
    } catch (error) {
      log.warn({ service: id, cause: messageOf(error) }, "a server's reflection could not be read");
    }
  }

  #decorate({ id }: ResourceRecord, message: ResourceInit): void {
    const { nodeId, addresses, authority } = this.parts;
    const service = this.services.get(id) as ExposedService;
    message.onlineStatus = service.problemOf() ? OnlineStatus.OFFLINE : OnlineStatus.ONLINE;
    message.serviceDescription = {
      hostType: ServiceHostType.BUILTIN,
      hostClientId: nodeId,
      hostServiceId: id,
      hostAddress: addresses.address(),
      hostCaPem: authority.certPem,
      discoverable: DiscoveryMode.TRUSTED_GLOBAL,
      serviceApi: [...service.apis],
      method: [...service.record.methods],
    };
  }
}
