import type { MessageInitShape } from "@bufbuild/protobuf";
import { sha256 } from "../../../base/crypto/keys.js";
import type { DIDRegistryUpdateSchema } from "../../../gen/tdx/volt_api/volt/v1/ssi_pb.js";
import type { Inspection } from "../../store/inspection.js";
import type { Store } from "../../store/store.js";
import { jsonTable, keyOf, type Reader, sortable } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";
import type { SignedDocument } from "./document.js";

/** One step in a DID's history, as it is stored. */
export interface DidUpdate extends SignedDocument {
  /** Its position in the log of all DIDs. */
  readonly id: number;
  readonly did: string;
  /** Its position in this DID's history, from 1. */
  readonly version: number;
  readonly operation: "add" | "update" | "delete";
  readonly timeMs: number;
  readonly origin: string;
  readonly description: string;
}

const updates = jsonTable<DidUpdate>("did-updates");
/** From DID and version to the update's id. */
const versions = jsonTable<number>("did-versions");
/** From a DID to its last update's id, and whether that left it a document. */
const heads = jsonTable<{ id: number; active: boolean }>("did-heads", { cached: true });
/** Every document that was ever taken, by hash. It outlives an erased history, so that no old one can be replayed. */
const seen = jsonTable<0>("did-documents-seen");
const counters = jsonTable<number>("did-counters");

/** The registry's records. It checks nothing. */
export class DidLog {
  readonly #listeners: ((update: DidUpdate) => void)[] = [];

  constructor(
    store: Store,
    private readonly now: () => number,
  ) {
    store.follow(updates, (tx, _before, update) => update && this.#announce(tx, update));
  }

  /** Calls `listener` with each update once it is on disk. */
  listen(listener: (update: DidUpdate) => void): void {
    this.#listeners.push(listener);
  }

  isActive(reader: Reader, did: string): boolean {
    return reader.get(heads, did)?.active ?? false;
  }

  hasSeen(reader: Reader, json: string): boolean {
    return reader.get(seen, hashOf(json)) !== undefined;
  }

  last(reader: Reader, did: string): DidUpdate | undefined {
    return this.#byId(reader, reader.get(heads, did)?.id);
  }

  version(reader: Reader, did: string, version: number | bigint): DidUpdate | undefined {
    return this.#byId(reader, reader.get(versions, keyOf(did, sortable(version))));
  }

  async *since(reader: Reader, id: bigint): AsyncIterable<DidUpdate> {
    for await (const [, update] of reader.scan(updates, { prefix: "", after: sortable(id) })) yield update;
  }

  /** The last update of each DID that begins with `prefix`, deleted ones too. */
  async *latest(reader: Reader, prefix: string): AsyncIterable<DidUpdate> {
    for await (const [, { id }] of reader.scan(heads, { prefix })) {
      const update = this.#byId(reader, id);
      if (update) yield update;
    }
  }

  append(tx: Transaction, fields: Omit<DidUpdate, "id" | "version" | "timeMs">): DidUpdate {
    const last = this.last(tx, fields.did);
    const id = tx.increment(counters, "updates");
    const update = {
      ...fields,
      id,
      version: (last?.version ?? 0) + 1,
      timeMs: Math.max(this.now(), last?.timeMs ?? 0),
    };
    tx.put(updates, sortable(id), update);
    index(tx, update);
    tx.put(seen, hashOf(update.json), 0);
    this.#announce(tx, update);
    return update;
  }

  #announce(tx: Pick<Transaction, "afterCommit">, update: DidUpdate): void {
    tx.afterCommit(() => {
      for (const listener of this.#listeners) listener(update);
    });
  }

  /** Leaves the DID with no document, and keeps its history. */
  delete(tx: Transaction, last: DidUpdate): void {
    this.append(tx, { ...last, operation: "delete", json: "", signature: "" });
  }

  async erase(tx: Transaction, did: string): Promise<void> {
    for await (const [key, id] of tx.scan(versions, { prefix: keyOf(did, "") })) {
      tx.delete(versions, key);
      tx.delete(updates, sortable(id));
    }
    tx.delete(heads, did);
  }

  #byId(reader: Reader, id: number | undefined): DidUpdate | undefined {
    return id === undefined ? undefined : reader.get(updates, sortable(id));
  }
}

export function updateMessage(update: DidUpdate, nodeId: string): MessageInitShape<typeof DIDRegistryUpdateSchema> {
  const { did, operation, description, json } = update;
  return {
    id: BigInt(update.id),
    did,
    operation,
    description,
    document: json,
    hash: hashOf(json),
    updateSignature: update.signature,
    timestamp: BigInt(update.timeMs),
    vectorClock: { [nodeId]: BigInt(update.version) },
    originVolt: update.origin,
  };
}

export async function checkDids(inspection: Inspection): Promise<void> {
  inspection.derives(versions, heads);
  for await (const [, update] of inspection.records(updates)) index(inspection.expected, update);
}

function index(tx: Transaction, { id, did, version, operation }: DidUpdate): void {
  tx.put(versions, keyOf(did, sortable(version)), id);
  tx.put(heads, did, { id, active: operation !== "delete" });
}

function hashOf(json: string): string {
  return sha256(json).toString("hex");
}
