import { randomUUID } from "node:crypto";
import { collect } from "../../base/async/collect.js";
import { SerialQueue } from "../../base/async/serial-queue.js";
import { failedPrecondition, invalid, notFound, quote } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import { checkName } from "../../base/names.js";
import type { Core } from "../../core/core.js";
import { attributeMessage, mergeAttributes } from "../../core/resources/attributes.js";
import type { ResourceInit, ResourceRecord } from "../../core/resources/record.js";
import { ensureSystemFolder } from "../../core/resources/system-folders.js";
import type { Change } from "../../core/resources/tree.js";
import { jsonTable } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { type SaveResourceRequest, VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { OnlineStatus } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { MeshAPI } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import { type Call, type Route, unary } from "../../rpc/route.js";
import { attributesOf, RelayAttributes } from "./attributes.js";
import type { UplinkSettings } from "./settings.js";
import { offersNodeApi, type Uplinks, wouldCutOff } from "./uplinks.js";

type Parts = Pick<Core, "store" | "tree" | "audit" | "limits">;

/** By resource id. Apart from the resource, so that no save, copy or move can make the node dial anything. */
const saved = jsonTable<UplinkSettings>("uplinks", { cached: true });
const privileged = { access: { privilege: "volt:add-relay" } };

/** The relays that the owner has added. A change is stored only once it is known not to cut the node off. */
export class SavedRelays {
  /** One change at a time, or two could each rely on the relay that the other takes away. */
  readonly #changes = new SerialQueue();

  constructor(
    private readonly parts: Parts,
    private readonly uplinks: Uplinks,
  ) {
    parts.tree.onChange((tx, change) => this.#onResourceChange(tx, change));
    parts.tree.onMessage(({ kinds }) => kinds.includes(Kind.relay), this.#decorate.bind(this));
  }

  async all(): Promise<UplinkSettings[]> {
    return (await collect(this.parts.store.scan(saved, { prefix: "" }))).map(([, settings]) => settings);
  }

  routes(): Route[] {
    return [
      unary(VoltAPI.method.addRelay, privileged, async (request, call) => ({
        resource: this.parts.tree.message(await this.#changes.run(() => this.#add(request, call))),
      })),
      unary(MeshAPI.method.removeRelay, privileged, ({ relayId, force }, call) =>
        this.#changes.run(() => this.#remove(relayId, force, call)),
      ),
    ];
  }

  async #add({ resource, createInParentId }: SaveResourceRequest, call: Call): Promise<ResourceRecord> {
    const { store, tree, audit, limits } = this.parts;
    if (!resource) throw invalid("resource", "is required");
    if (createInParentId) throw invalid("create_in_parent_id", "must be empty: relays are kept in /relays");
    const given = new RelayAttributes(mergeAttributes([], resource.attribute, limits), limits);
    const relayId = resource.id ? this.#savedAt(resource.id).relay.id : given.identity()?.id;
    const before = this.uplinks.get(relayId ?? "")?.settings;
    const changed = given.applyTo(before);
    const name = checkName("resource.name", resource.name || changed.name, limits);
    const settings = { ...changed, name, resourceId: before?.resourceId ?? randomUUID() };
    if (settings.relay.id === tree.rootId) throw invalid("the relay", "must be another node than this one");
    if (!before && this.uplinks.all.length >= limits.maxUplinks)
      throw overLimit("the node has too many relays", limits, "maxUplinks");
    if (!given.force) await this.#requireReachable(settings.relay.id, settings, call);

    return store.write(async (tx) => {
      const { resourceId: id, relay } = settings;
      const record = tree.get(tx, id);
      const description = resource.description || (record?.description ?? "");
      const folder = await ensureSystemFolder(tx, tree, "relays");
      tx.put(saved, id, settings);
      tx.afterCommit(() => this.uplinks.set(settings));
      audit.record(tx, "privileged", call.caller, `saved the relay ${relay.id} at ${quote(relay.address)}`);
      const fields = { name, description, kinds: [Kind.relay] };
      return record
        ? tree.update(tx, record, fields)
        : tree.create(tx, { ...fields, id, owner: folder.owner, parents: [folder.id] });
    });
  }

  async #remove(relayId: string, force: boolean, call: Call): Promise<Record<string, never>> {
    const { store, tree, audit } = this.parts;
    const settings = this.uplinks.get(relayId)?.settings;
    if (!settings) throw notFound(`relay_id: the node has no relay ${quote(relayId)}`);
    if (!force) await this.#requireReachable(relayId, undefined, call);
    await store.write(async (tx) => {
      const record = settings.resourceId && tree.get(tx, settings.resourceId);
      if (record) tx.delete(saved, record.id);
      // Whatever was put inside it keeps it as a plain resource.
      if (record && !tree.hasChildren(tx, record.id)) await tree.remove(tx, record);
      audit.record(tx, "privileged", call.caller, `removed the relay ${relayId}`);
      tx.afterCommit(() => this.uplinks.remove(relayId));
    });
    return {};
  }

  /** `after` is what would become of the relay: undefined if it would be gone. */
  async #requireReachable(relayId: string, after: UplinkSettings | undefined, { caller, signal }: Call): Promise<void> {
    if (!this.uplinks.isReachable() || this.uplinks.isReachable(relayId)) return;
    if (after && offersNodeApi(after)) {
      const problem = await this.uplinks.tryOut(after, signal);
      if (problem) throw wouldCutOff(problem);
    } else if (this.uplinks.all.some(({ settings }) => offersNodeApi(settings) && settings.relay.id !== relayId)) {
      throw wouldCutOff("none of its other relays is attached");
    } else if (caller.relayed) throw wouldCutOff("it has no other relay, and you came through one");
  }

  #savedAt(reference: string): UplinkSettings {
    const { store, tree } = this.parts;
    const settings = store.get(saved, tree.resolve(store, reference, "resource.id").id);
    if (!settings) throw invalid("resource.id", "must be empty, or name a resource that AddRelay made");
    return settings;
  }

  /** Deleting a relay's resource removes the relay. */
  #onResourceChange(tx: Transaction, { before, after }: Change): void {
    const settings = before && !after ? tx.get(saved, before.id) : undefined;
    if (!before || !settings) return;
    const stays = ({ resourceId }: UplinkSettings): boolean =>
      !resourceId || (resourceId !== before.id && tx.get(saved, resourceId) !== undefined);
    const another = this.uplinks.all.some(
      (uplink) => uplink.attachment && offersNodeApi(uplink.settings) && stays(uplink.settings),
    );
    if (this.uplinks.isReachable() && !another)
      throw failedPrecondition(
        `${quote(before.name)} is the last relay that works; \`voltmesh relay rm\` can remove it`,
      );
    tx.delete(saved, before.id);
    tx.afterCommit(() => this.uplinks.remove(settings.relay.id));
  }

  #decorate({ id }: ResourceRecord, message: ResourceInit): void {
    const settings = this.parts.store.get(saved, id);
    if (!settings) return;
    message.attribute = attributesOf(settings).map((attribute, index) => attributeMessage(attribute, index, id));
    message.onlineStatus = this.uplinks.get(settings.relay.id)?.attachment ? OnlineStatus.ONLINE : OnlineStatus.OFFLINE;
  }
}
