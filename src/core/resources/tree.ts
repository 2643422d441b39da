import { randomUUID } from "node:crypto";
import { Code, invalid, notFound, quote, VoltError } from "../../base/errors.js";
import { canonicalTerm } from "../../base/kinds.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { comparable } from "../../base/names.js";
import { jsonTable, keyOf, lastPart, type Reader } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import { type ResourceInit, type ResourceRecord, resourceMessage } from "./record.js";
import { type Blind, childScope, exactPrefix, fieldValues, indexKeys, resourceIndex } from "./resource-index.js";

export const resources = jsonTable<ResourceRecord>("resources", { cached: true });
export const aliases = jsonTable<string>("aliases", { cached: true });
/** Spares a walk one index scan for each leaf. */
export const childCounts = jsonTable<number>("child-counts");

/** `before` is missing for a creation, and `after` for a deletion. */
export interface Change {
  readonly before: ResourceRecord | undefined;
  readonly after: ResourceRecord | undefined;
  /** For a creation by copying, the original. */
  readonly source?: ResourceRecord | undefined;
}

/** Runs inside the change's transaction, to keep its own records in step, or to refuse it by throwing. */
export type ChangeHook = (tx: Transaction, change: Change) => void | Promise<void>;

type TouchListener = (record: ResourceRecord, what: "message" | "database") => void;

type Decorator = (record: ResourceRecord, message: ResourceInit) => void;

export type NewResource = Pick<ResourceRecord, "id" | "name" | "kinds" | "owner" | "parents"> & Partial<ResourceRecord>;

/** The stored resources and their indexes. It keeps aliases unique, and knows nothing of who may do what. */
export class Tree {
  /** Called with each id that is looked up. */
  onRead: (id: string) => void = () => {};
  /** Whether a resource that is being saved must be blinded. */
  mustBlind: (record: ResourceRecord) => boolean = ({ blinded }) => blinded === true;
  readonly #hooks: { readonly hook: ChangeHook; readonly kinds: readonly string[] | undefined }[] = [];
  readonly #decorators: { isFor(record: ResourceRecord): boolean; readonly decorate: Decorator }[] = [];
  readonly #touchListeners: TouchListener[] = [];

  constructor(
    /** The node's DID. */
    readonly rootId: string,
    private readonly limits: Limits,
    private readonly now: () => number,
    readonly blind: Blind,
  ) {}

  /** With `kinds`, only for a resource that has or had one of them. */
  onChange(hook: ChangeHook, kinds?: readonly string[]): void {
    this.#hooks.push({ hook, kinds });
  }

  /** Lets a feature add to some resources' messages what is not stored, such as being online. */
  onMessage(isFor: (record: ResourceRecord) => boolean, decorate: Decorator): void {
    this.#decorators.push({ isFor, decorate });
  }

  /** Whether its message can change while its record does not. */
  isDecorated(record: ResourceRecord): boolean {
    return this.#decorators.some(({ isFor }) => isFor(record));
  }

  onTouch(listener: TouchListener): void {
    this.#touchListeners.push(listener);
  }

  /** Says that a resource's message or its database has changed, though its record has not. */
  touch(record: ResourceRecord, what: "message" | "database" = "message"): void {
    for (const listener of this.#touchListeners) listener(record, what);
  }

  get(reader: Reader, id: string): ResourceRecord | undefined {
    this.onRead(id);
    return reader.get(resources, id);
  }

  /** Every resource. Only a migration may want that. */
  static async *all(reader: Reader): AsyncIterable<ResourceRecord> {
    for await (const [, record] of reader.scan(resources, { prefix: "" })) yield record;
  }

  /** Takes an id or "@alias". */
  find(reader: Reader, reference: string): ResourceRecord | undefined {
    if (reference.length > this.limits.maxNameBytes + 1) return undefined;
    const id = reference.startsWith("@") ? reader.get(aliases, comparable(reference.slice(1))) : reference;
    return id === undefined ? undefined : this.get(reader, id);
  }

  /** As `find`, with an error that names the request's field. */
  resolve(reader: Reader, reference: string, field: string): ResourceRecord {
    if (reference === "") throw invalid(field, "is required");
    const record = this.find(reader, reference);
    // The Rust gRPC client looks for the last two words.
    if (!record) throw notFound(`${field}: there is no resource ${quote(reference)} (not found)`);
    return record;
  }

  /** Every ancestor once, nearest first, with its distance. */
  ancestors(reader: Reader, record: ResourceRecord): Map<string, number> {
    const distances = new Map(record.parents.map((id) => [id, 1]));
    for (const [id, distance] of distances) {
      for (const parentId of this.get(reader, id)?.parents ?? [])
        if (!distances.has(parentId)) distances.set(parentId, distance + 1);
    }
    return distances;
  }

  hasChildren(reader: Reader, id: string): boolean {
    return reader.get(childCounts, id) !== undefined;
  }

  /** The children by name, or only those with one name. */
  async *children(reader: Reader, parentId: string, name?: string): AsyncIterable<ResourceRecord> {
    if (!this.hasChildren(reader, parentId)) return;
    const scope = childScope(parentId);
    const prefix = name === undefined ? keyOf(scope, "") : exactPrefix(scope, comparable(name));
    for await (const [key] of reader.scan(resourceIndex, { prefix })) {
      const child = this.get(reader, lastPart(key));
      if (!child?.parents.includes(parentId)) continue;
      if (name === undefined || comparable(child.name) === comparable(name)) yield child;
    }
  }

  message(record: ResourceRecord, includeProtobuf = false): ResourceInit {
    const whole = resourceMessage(record, this.rootId, includeProtobuf);
    if (!this.isDecorated(record)) return whole;
    // A decorator may add parts that are not whole messages.
    const { $typeName: _, ...message } = whole;
    for (const { isFor, decorate } of this.#decorators) if (isFor(record)) decorate(record, message);
    return message;
  }

  checkDepth(reader: Reader, record: ResourceRecord): void {
    if (this.ancestors(reader, record).size <= this.limits.maxAncestors) return;
    throw overLimit("a resource would be too deep in the tree", this.limits, "maxAncestors");
  }

  /** With no id, it gets a random one. */
  async create(tx: Transaction, fields: NewResource, source?: ResourceRecord): Promise<ResourceRecord> {
    if (fields.id && this.get(tx, fields.id))
      throw new VoltError(Code.AlreadyExists, `resource.id ${quote(fields.id)} is taken`);
    const nowMs = this.now();
    // Every field by name, which is several times faster than spreading.
    const after = {
      id: fields.id || randomUUID(),
      name: fields.name,
      description: fields.description ?? "",
      kinds: fields.kinds,
      aliases: fields.aliases ?? [],
      attributes: fields.attributes ?? [],
      service: fields.service,
      content: fields.content,
      stat: fields.stat,
      disk: fields.disk,
      mirrored: fields.mirrored,
      blinded: undefined as true | undefined,
      owner: fields.owner,
      parents: fields.parents,
      version: 1,
      createdMs: nowMs,
      modifiedMs: nowMs,
    } satisfies Record<keyof ResourceRecord, unknown>;
    if (this.mustBlind(after)) after.blinded = true;
    this.checkDepth(tx, after);
    await this.#apply(tx, after.id, { before: undefined, after, source });
    return after;
  }

  async update(tx: Transaction, before: ResourceRecord, changes: Partial<ResourceRecord>): Promise<ResourceRecord> {
    const modifiedMs = Math.max(this.now(), before.modifiedMs);
    const after = { ...before, ...changes, version: before.version + 1, modifiedMs };
    after.blinded = this.mustBlind(after) || undefined;
    await this.#apply(tx, after.id, { before, after });
    return after;
  }

  /** No caller can see this change, so it has no new version and runs no hook. */
  makeBlinded(tx: Transaction, before: ResourceRecord): ResourceRecord {
    const after = { ...before, blinded: true as const };
    tx.put(resources, after.id, after);
    this.#index(tx, { before, after });
    return after;
  }

  /** Removes one resource. Its children must be dealt with in the same transaction. */
  remove(tx: Transaction, before: ResourceRecord): Promise<void> {
    return this.#apply(tx, before.id, { before, after: undefined });
  }

  async #apply(tx: Transaction, id: string, change: Change): Promise<void> {
    const { before, after } = change;
    if (after) {
      this.#checkSize(after);
      tx.put(resources, id, after);
    } else tx.delete(resources, id);

    const aliasChanges = difference(before && fieldValues.alias(before), after && fieldValues.alias(after));
    for (const alias of aliasChanges.removed) tx.delete(aliases, alias);
    for (const alias of aliasChanges.added) {
      if (tx.get(aliases, alias)) throw new VoltError(Code.AlreadyExists, `resource.alias ${quote(alias)} is taken`);
      tx.put(aliases, alias, id);
    }

    const parentChanges = difference(before?.parents, after?.parents);
    for (const parentId of parentChanges.removed) tx.addToTotal(childCounts, parentId, -1);
    for (const parentId of parentChanges.added) tx.addToTotal(childCounts, parentId, 1);

    this.#index(tx, change);

    const itsKinds = (before?.kinds ?? []).concat(after?.kinds ?? [], change.source?.kinds ?? []).map(canonicalTerm);
    for (const { hook, kinds } of this.#hooks) {
      if (kinds && !itsKinds.some((kind) => kinds.includes(kind))) continue;
      // Most have nothing to wait for.
      const running = hook(tx, change);
      if (running) await running;
    }
  }

  #index(tx: Transaction, { before, after }: Change): void {
    const keys = after ? indexKeys(after, this.blind) : [];
    const changes = before ? difference(indexKeys(before, this.blind), keys) : { added: keys, removed: [] };
    for (const key of changes.removed) tx.delete(resourceIndex, key);
    for (const key of changes.added) tx.put(resourceIndex, key, 0);
  }

  #checkSize(record: ResourceRecord): void {
    const values = record.attributes.reduce((sum, attribute) => sum + Math.max(1, attribute.values.length), 0);
    const terms = values + record.kinds.length + record.aliases.length + fieldValues.serviceApi(record).length;
    if (terms > this.limits.maxResourceTerms)
      throw overLimit("resource has too many kinds, aliases and attribute values", this.limits, "maxResourceTerms");
    if (storedBytesOf(record) > this.limits.maxResourceBytes)
      throw overLimit("resource is too large", this.limits, "maxResourceBytes", "keep bulk data in a file");
  }
}

let lastMeasured: { readonly record: object; readonly bytes: number } | undefined;

/** It remembers the last, since a change is measured for its limit and then for its owner's total. */
export function storedBytesOf(record: object): number {
  if (lastMeasured?.record !== record) lastMeasured = { record, bytes: Buffer.byteLength(JSON.stringify(record)) };
  return lastMeasured.bytes;
}

const isEmptyList = (items: Iterable<unknown>): boolean => Array.isArray(items) && items.length === 0;

export function difference<T>(before: Iterable<T> = [], after: Iterable<T> = []): { added: T[]; removed: T[] } {
  if (isEmptyList(before) && Array.isArray(after) && after.length < 2) return { added: after.slice(), removed: [] };
  const was = new Set(before);
  const is = new Set(after);
  return { added: [...is].filter((item) => !was.has(item)), removed: [...was].filter((item) => !is.has(item)) };
}
