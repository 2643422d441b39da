import { collect } from "../../base/async/collect.js";
import { type Limits, overLimit } from "../../base/limits.js";
import type { GetResourcesRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { compareKeys, lastPart, type Reader } from "../store/table.js";
import type { ResourceRecord } from "./record.js";
import { indexKeys, resourceIndex } from "./resource-index.js";
import {
  anyOf,
  attributeTerm,
  descriptionTerm,
  everything,
  exactTerm,
  type IndexRange,
  modifiedTerm,
  parentTerm,
  patternTerm,
  type Term,
} from "./terms.js";
import type { Tree } from "./tree.js";

/** How many entries of each term are counted, to find the one that narrows a search most. */
const probeSize = 256;

/** Refuses filters whose matching could hold the node up. */
export function checkSearchValues(filters: readonly (readonly string[])[], limits: Limits): void {
  if (filters.flat().length > limits.maxSearchTerms)
    throw overLimit("the search has too many values", limits, "maxSearchTerms");
  if (filters.some((values) => values.filter((value) => value.includes("*")).length > limits.maxSearchPatterns))
    throw overLimit("a filter has too many patterns", limits, "maxSearchPatterns");
}

/** The conditions of a GetResources request, all of which must hold. */
export function searchTerms(reader: Reader, tree: Tree, request: GetResourcesRequest, limits: Limits): Term[] {
  const idsOf = (references: string[]): string[] =>
    references.flatMap((reference) => tree.find(reader, reference)?.id ?? []);
  const lists: [string[], (values: string[]) => Term][] = [
    [request.id, (values) => exactTerm("id", idsOf(values))],
    [request.alias, (values) => patternTerm("alias", values)],
    [request.name, (values) => patternTerm("name", values)],
    [request.parentId, (values) => parentTerm(idsOf(values))],
    [request.description, (values) => descriptionTerm(values, tree.blind)],
    [request.serviceApi, (values) => patternTerm("serviceApi", values)],
    [request.owner, (values) => exactTerm("owner", [...values, ...idsOf(values)])],
    [request.kind, (values) => patternTerm("kind", values)],
    [request.store, (values) => patternTerm("store", values)],
  ];
  const attributeValues = request.attribute.map(({ value }) =>
    value?.value.case === "string" ? value.value.value : "",
  );
  checkSearchValues([...lists.map(([values]) => values), attributeValues], limits);
  const group = (terms: Term[], oneIsEnough: boolean): Term[] =>
    oneIsEnough && terms.length > 0 ? [anyOf(terms)] : terms;
  const fields = lists.filter(([values]) => values.length > 0).map(([values, toTerm]) => toTerm(values));
  return [
    ...group(fields, request.combineTermsExclusive),
    ...group(
      request.attribute.map((query) => attributeTerm(query, tree.blind)),
      request.anyOf,
    ),
    ...(request.modifiedSince > 0n ? [modifiedTerm(request.modifiedSince)] : []),
  ];
}

/** A position in a search: the term that drives it, one of its ranges, and a key there. */
export type SearchPosition = [term: number, range: number, key: string];

export interface Found<Position, Item = ResourceRecord> {
  readonly record: Item;
  readonly position: Position;
}

/** The resources that meet every term, each once, read through the narrowest term's index entries. */
export async function* search(
  reader: Reader,
  tree: Tree,
  terms: readonly Term[],
  from?: SearchPosition,
): AsyncIterable<Found<SearchPosition>> {
  const driver = from?.[0] ?? (await narrowest(reader, terms));
  const { ranges } = terms[driver] ?? everything;
  /** A resource can have thousands of entries, and is matched once. */
  const firstEntries = new WeakMap<ResourceRecord, [range: number, key: string] | undefined>();
  for (const [index, range] of ranges.entries()) {
    if (from && index < from[1]) continue;
    const after = from?.[1] === index ? from[2] : range.after;
    for await (const [key] of reader.scan(resourceIndex, { prefix: range.prefix, after })) {
      const record = tree.get(reader, lastPart(key));
      if (!record) continue;
      if (!firstEntries.has(record))
        firstEntries.set(
          record,
          terms.every((term) => term.matches(record)) ? firstEntry(indexKeys(record, tree.blind), ranges) : undefined,
        );
      const first = firstEntries.get(record);
      if (first?.[0] === index && first[1] === key) yield { record, position: [driver, index, key] };
    }
  }
}

async function narrowest(reader: Reader, terms: readonly Term[]): Promise<number> {
  if (terms.length < 2) return 0;
  let best = { index: 0, count: probeSize };
  for (const [index, term] of terms.entries()) {
    let count = 0;
    for (const range of term.ranges) {
      if (count < best.count)
        count += (await collect(reader.scan(resourceIndex, { ...range, limit: best.count - count }))).length;
    }
    if (count < best.count) best = { index, count };
  }
  return best.index;
}

/** A resource can have many entries in the ranges. Counting only its first needs no memory between pages. */
function firstEntry(keys: readonly string[], ranges: readonly IndexRange[]): [range: number, key: string] | undefined {
  for (const [index, { prefix }] of ranges.entries()) {
    const [first] = keys.filter((key) => key.startsWith(prefix)).sort(compareKeys);
    if (first !== undefined) return [index, first];
  }
  return undefined;
}
