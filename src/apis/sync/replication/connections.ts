import { collect } from "../../../base/async/collect.js";
import { failedPrecondition, quote } from "../../../base/errors.js";
import { ConnectionAttribute, holdsDocuments } from "../../../base/kinds.js";
import { Supervisor } from "../../../core/jobs/supervisor.js";
import { attributeMessage } from "../../../core/resources/attributes.js";
import type { ResourceInit, ResourceRecord } from "../../../core/resources/record.js";
import type { Change } from "../../../core/resources/tree.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { AttributeDataType, OnlineStatus } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { SynapseParts } from "../parts.js";
import { type ConnectionRecord, connectionRecords, jobOf, SynapseConnection } from "./connection.js";

const shownNames: string[] = Object.values(ConnectionAttribute);

/** The connections of all synapses: their records, which follow their resources, and a SynapseConnection for each. */
export class SynapseConnections {
  readonly #jobs: Supervisor<SynapseConnection>;

  constructor(private readonly parts: SynapseParts) {
    parts.tree.onChange((tx, change) => this.#follow(tx, change));
    parts.tree.onMessage(({ id }) => this.#jobs.get(id) !== undefined, this.#describe.bind(this));
    this.#jobs = new Supervisor(parts, async function* (reader) {
      for await (const [, record] of reader.scan(connectionRecords, { prefix: "" })) yield jobOf(record);
    });
  }

  /** Call it once the node's root resource exists. */
  async start(): Promise<void> {
    for await (const [, record] of this.parts.store.scan(connectionRecords, { prefix: "" })) this.#run(record);
  }

  async all(tx: Transaction): Promise<ConnectionRecord[]> {
    return (await collect(tx.scan(connectionRecords, { prefix: "" }))).map(([, record]) => record);
  }

  save(tx: Transaction, record: ConnectionRecord): void {
    tx.put(connectionRecords, record.id, record);
    tx.afterCommit(() => this.#run(record));
  }

  close(): Promise<void> {
    return this.#jobs.close();
  }

  #run(record: ConnectionRecord): void {
    const { store, tree, log } = this.parts;
    const connection: SynapseConnection = new SynapseConnection(this.parts, record, () => {
      try {
        const resource = this.#jobs.get(record.id) === connection && tree.get(store, record.id);
        if (resource) tree.touch(resource);
      } catch (error) {
        log.warn({ err: error, connectionId: record.id }, "a change of a synapse connection was not announced");
      }
    });
    this.#jobs.start(record.id, connection);
  }

  #describe({ id }: ResourceRecord, message: ResourceInit): void {
    const connection = this.#jobs.get(id);
    if (!connection) return;
    const { state, lastError, record } = connection;
    const values = { state, lastError, remoteNodeId: record.nodeId, remoteSynapseId: record.remoteSynapseId };
    // A resource that was read and saved back has stale ones.
    const stored = (message.attribute ?? []).filter(({ attributeId = "" }) => !shownNames.includes(attributeId));
    const shown = Object.entries(ConnectionAttribute).map(([key, name], index) => {
      const attribute = { name, type: AttributeDataType.STRING, values: [values[key as keyof typeof values]] };
      return attributeMessage(attribute, (message.attribute?.length ?? 0) + index, id);
    });
    message.attribute = [...stored, ...shown];
    message.onlineStatus = state === "connecting" ? OnlineStatus.OFFLINE : OnlineStatus.ONLINE;
  }

  #follow(tx: Transaction, { before, after }: Change): Promise<void> | undefined {
    const inside = after?.parents.find((id) => !before?.parents.includes(id) && tx.get(connectionRecords, id));
    if (inside) throw failedPrecondition(`${quote(inside)} is a synapse connection, which holds nothing`);
    if (!before || after) return undefined;
    if (tx.get(connectionRecords, before.id)) {
      tx.delete(connectionRecords, before.id);
      tx.afterCommit(() => this.#jobs.stop(before.id));
    }
    return holdsDocuments(before.kinds) ? this.#removeThoseOf(tx, before.id) : undefined;
  }

  /** The connection folder would keep them alive. */
  async #removeThoseOf(tx: Transaction, deletedId: string): Promise<void> {
    const { tree } = this.parts;
    for (const { id, synapseId } of await this.all(tx)) {
      const resource = synapseId === deletedId && tree.get(tx, id);
      if (resource) await tree.remove(tx, resource);
    }
  }
}
