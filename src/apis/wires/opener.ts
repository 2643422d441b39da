import { create } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { collect } from "../../base/async/collect.js";
import { Notifier } from "../../base/async/notifier.js";
import { failedPrecondition, invalid, notFound, quote } from "../../base/errors.js";
import { Kind, WireAttribute } from "../../base/kinds.js";
import { comparable } from "../../base/names.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { ResourceParts } from "../../core/resources/routes.js";
import { resources } from "../../core/resources/tree.js";
import type { Reader } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { ResourceSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { OnMissing, type WireAddress } from "../../gen/voltmesh/v1/message_api_pb.js";
import type { Call } from "../../rpc/route.js";
import { isWire } from "./settings.js";

/** Finds the wires that calls name, and keeps checking each call's right to its wire. */
export class WireOpener {
  /** Each is called with every wire that is made or changed. */
  readonly #waiting = new Set<(wire: ResourceRecord) => void>();

  constructor(private readonly parts: ResourceParts) {
    const announce = (tx: Pick<Transaction, "afterCommit">, after: ResourceRecord | undefined): void => {
      if (!after || !isWire(after)) return;
      tx.afterCommit(() => {
        for (const listener of this.#waiting) listener(after);
      });
    };
    parts.tree.onChange((tx, { after }) => announce(tx, after), [Kind.wire]);
    parts.store.follow(resources, (tx, _before, after) => announce(tx, after));
  }

  byId(call: Call, action: Action, reference: string): ResourceRecord {
    const wire = this.parts.policy.hold(this.parts.store, call, action, reference, "wire_id");
    if (isWire(wire)) return wire;
    throw failedPrecondition(`wire_id: ${quote(reference)} is not a wire; make one with SaveWire`);
  }

  async open(call: Call, action: Action, address: WireAddress | undefined): Promise<ResourceRecord> {
    if (!address?.wireId && !address?.name) throw invalid("open.wire", "must have a wire_id or a name");
    if (!(address.onMissing in OnMissing)) throw invalid("open.wire.on_missing", "must be CREATE or WAIT, or unset");
    const { store } = this.parts;
    const found =
      address.onMissing === OnMissing.WAIT
        ? await this.#await(call, address)
        : ((await this.#find(store, call, address)) ??
          (address.onMissing === OnMissing.CREATE && (await store.write((tx) => this.#create(tx, call, address)))));
    if (!found) throw notFound(`there is no wire ${quote(address.name || address.wireId)}`);
    return this.byId(call, action, address.name ? found.id : address.wireId);
  }

  async #find(reader: Reader, { caller }: Call, { wireId, name }: WireAddress): Promise<ResourceRecord | undefined> {
    const { tree, policy } = this.parts;
    if (!name) return tree.find(reader, wireId);
    const folder = tree.resolve(reader, wireId || caller.identityId, "open.wire.wire_id");
    const mayLook = [Action.create, Action.publish, Action.subscribe].some((action) =>
      policy.permits(reader, caller, action, folder),
    );
    if (!mayLook) policy.require(reader, caller, Action.read, wireId, "open.wire.wire_id");
    const [child, twin] = await collect(tree.children(reader, folder.id, name));
    if (twin) throw failedPrecondition(`several resources there are named ${quote(name)}; use an id`);
    return child;
  }

  async #create(tx: Transaction, call: Call, address: WireAddress): Promise<ResourceRecord> {
    const { wireId, name, attribute } = address;
    const alias = !name && wireId.startsWith("@") ? [wireId.slice(1)] : [];
    if (!name && alias.length === 0) throw invalid("open.wire", 'needs a name or an "@alias", for the wire to be made');
    const resource = create(ResourceSchema, { name: name || alias[0], alias, attribute });
    const request = { resource, create: true, createInParentId: name ? wireId : "", purgeAttributes: false };
    const flags = attribute.some(({ attributeId }) => attributeId === WireAttribute.persist)
      ? []
      : [WireAttribute.persist];
    return (
      (await this.#find(tx, call, address)) ??
      this.parts.editor.save(tx, call.caller, request, { kinds: [Kind.wire], flags })
    );
  }

  async #await(call: Call, address: WireAddress): Promise<ResourceRecord> {
    const { store, tree } = this.parts;
    const notifier = new Notifier(call.signal);
    const listener = ({ id, name }: ResourceRecord): void => {
      const fits = address.name
        ? comparable(name) === comparable(address.name)
        : tree.find(store, address.wireId)?.id === id;
      if (fits) notifier.notify();
    };
    this.#waiting.add(listener);
    try {
      for (;;) {
        const found = await this.#find(store, call, address);
        if (found) return found;
        await notifier.next();
      }
    } finally {
      this.#waiting.delete(listener);
    }
  }
}
