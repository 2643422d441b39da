import { randomUUID } from "node:crypto";
import { Action } from "../../base/actions.js";
import { collect } from "../../base/async/collect.js";
import type { DerivedKeys } from "../../base/crypto/derived-keys.js";
import { Code, invalid, notFound, quote, VoltError } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import { checkName } from "../../base/names.js";
import type { Job } from "../../core/jobs/authorization.js";
import { Supervisor } from "../../core/jobs/supervisor.js";
import type { Change } from "../../core/resources/tree.js";
import { sealedTable } from "../../core/store/sealed-table.js";
import type { Reader, Table } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { SecretAPI } from "../../gen/voltmesh/v1/secret_api_pb.js";
import { type Route, unary } from "../../rpc/route.js";
import { type DistributionRecord, Distributor, jobOf } from "./distributor.js";
import type { SecretParts } from "./parts.js";
import type { Vault } from "./vault.js";

const privileged = { access: { privilege: "volt:distribute-secret" } };

/** The node's distributions: their records, and a Distributor for each. */
export class Distributions {
  readonly #records: Table<DistributionRecord>;
  readonly #jobs: Supervisor<Distributor>;

  constructor(
    private readonly parts: SecretParts,
    private readonly vault: Vault,
  ) {
    this.#records = distributionsTable(parts.derivedKeys);
    parts.tree.onChange((tx, change) => this.#follow(tx, change), [Kind.secret, Kind.folder]);
    this.#jobs = new Supervisor(parts, (reader) => this.#stored(reader));
  }

  /** Call it once the node's root resource exists. */
  async start(): Promise<void> {
    for await (const [id, record] of this.parts.store.scan(this.#records, { prefix: "" })) this.#replace(id, record);
  }

  routes(): Route[] {
    const { store, tree, policy, audit, limits } = this.parts;
    return [
      unary(SecretAPI.method.createDistribution, privileged, (request, { caller }) =>
        store.write(async (tx) => {
          const { voltJson, exchangeToken, challengeCode, targetId } = request;
          const {
            id: resourceId,
            name,
            kinds,
          } = policy.require(tx, caller, Action.read, request.resourceId, "resource_id");
          if (!hasKind(kinds, Kind.secret, Kind.folder))
            throw invalid("resource_id", "must name a secret, or a folder");
          if (/^\.\.?$|\//.test(name)) throw invalid("the resource's name", 'must not be "." or "..", or have a "/"');
          for (const text of [exchangeToken, challengeCode, targetId])
            if (text) checkName("a code or an id", text, limits);
          const nodeId = this.parts.peers.idOf(voltJson);
          if (nodeId === tree.rootId) throw invalid("volt_json", "must name another node than this one");
          this.parts.authorization.requireTarget(nodeId);
          const others = (await collect(tx.scan(this.#records, { prefix: "" }))).map(([, each]) => each);
          const there = others.filter((each) => each.nodeId === nodeId && each.targetId === targetId);
          const same = there.find((each) => each.resourceId === resourceId) ?? there.find((each) => each.name === name);
          if (same && same.resourceId !== resourceId && !same.withdrawn)
            throw new VoltError(Code.AlreadyExists, `the distribution ${same.id} already puts a ${quote(name)} there`);
          if (!same && others.length >= limits.maxDistributions)
            throw overLimit("the node has too many distributions", limits, "maxDistributions");
          const { id = randomUUID() } = same ?? {};
          const contact = { nodeId, voltJson, exchangeToken, challengeCode, targetId };
          this.#set(tx, id, {
            id,
            name: same?.name ?? name,
            maker: this.parts.authorization.makerOf(caller),
            resourceId,
            ...contact,
            withdrawn: false,
          });
          audit.record(tx, "secret", caller, `began to distribute ${quote(name)} (${resourceId}) to ${quote(nodeId)}`);
          return { id };
        }),
      ),

      unary(SecretAPI.method.listDistributions, privileged, () => ({
        distributions: this.#jobs.runners.map(({ record, current, lastError }) => {
          const { id, resourceId, name, nodeId, targetId, withdrawn } = record;
          return { id, resourceId, name, nodeId, targetId, withdrawn, current, lastError };
        }),
      })),

      unary(SecretAPI.method.deleteDistribution, privileged, ({ id, keepCopies }, { caller }) =>
        store.write((tx) => {
          const record = tx.get(this.#records, id);
          if (!record) throw notFound(`there is no distribution ${quote(id)}`);
          this.#set(tx, id, keepCopies ? undefined : { ...record, withdrawn: true });
          audit.record(
            tx,
            "secret",
            caller,
            `ended the distribution ${id}${keepCopies ? ", and left its copies" : ""}`,
          );
          return {};
        }),
      ),
    ];
  }

  close(): Promise<void> {
    return this.#jobs.close();
  }

  async *#stored(reader: Reader): AsyncIterable<Job> {
    for await (const [, record] of reader.scan(this.#records, { prefix: "" }))
      if (!record.withdrawn) yield jobOf(record);
  }

  #set(tx: Transaction, id: string, record: DistributionRecord | undefined): void {
    if (record) tx.put(this.#records, id, record);
    else tx.delete(this.#records, id);
    tx.afterCommit(() => this.#replace(id, record));
  }

  #replace(id: string, record: DistributionRecord | undefined): void {
    const forget = (): Promise<void> =>
      this.parts.store.write((tx) => {
        if (tx.get(this.#records, id)?.withdrawn) this.#set(tx, id, undefined);
      });
    if (record) this.#jobs.start(id, new Distributor(this.parts, this.vault, record, forget));
    else this.#jobs.stop(id);
  }

  #follow(tx: Transaction, { before, after }: Change): void {
    const touched = [before ?? [], after ?? []].flat();
    const { runners } = this.#jobs;
    if (runners.length === 0) return;
    const lineage = new Set(touched.flatMap((record) => [record.id, ...this.parts.tree.ancestors(tx, record).keys()]));
    for (const { record, noteChange } of runners) {
      if (!lineage.has(record.resourceId)) continue;
      // An id can be used again, by anyone.
      const stored = !after && before?.id === record.resourceId && tx.get(this.#records, record.id);
      if (stored) this.#set(tx, record.id, { ...stored, withdrawn: true });
      else tx.afterCommit(noteChange);
    }
  }
}

export function distributionsTable(keys: DerivedKeys): Table<DistributionRecord> {
  return sealedTable("distributions", keys.secret("distributions"));
}
