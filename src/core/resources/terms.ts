import { invalid } from "../../base/errors.js";
import { canonicalTerm } from "../../base/kinds.js";
import { comparable, wildcardMatcher } from "../../base/names.js";
import type { ResourceAttributeQuery } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { keyOf, sortable } from "../store/table.js";
import { valueFieldOf, valueText } from "./attributes.js";
import type { ResourceRecord } from "./record.js";
import {
  attributeScope,
  type Blind,
  blindedPrefix,
  childScope,
  exactPrefix,
  type Field,
  fieldValues,
  patternPrefix,
} from "./resource-index.js";

/** A range of the resource index. */
export interface IndexRange {
  readonly prefix: string;
  readonly after?: string;
}

/** One condition of a search. */
export interface Term {
  matches(record: ResourceRecord): boolean;
  /** Between them these hold every resource that matches, and maybe others. */
  readonly ranges: readonly IndexRange[];
}

export const everything: Term = { matches: () => true, ranges: [{ prefix: keyOf("id", "") }] };

export function exactTerm(field: Field, values: readonly string[]): Term {
  const wanted = new Set(values);
  return {
    matches: (record) => fieldValues[field](record).some((value) => wanted.has(value)),
    ranges: [...wanted].map((value) => ({ prefix: exactPrefix(field, value) })),
  };
}

export function patternTerm(field: Field, given: readonly string[]): Term {
  const patterns = given.map(field === "kind" ? canonicalTerm : comparable);
  const exact = new Set(patterns.filter((pattern) => !pattern.includes("*")));
  const matchers = [
    (text: string): boolean => exact.has(text),
    ...patterns.filter((pattern) => !exact.has(pattern)).map(wildcardMatcher),
  ];
  // An empty description is not in the index.
  const matchesBlank = field === "description" && matchers.some((matches) => matches(""));
  return {
    matches: (record) =>
      (matchesBlank && record.description === "") ||
      fieldValues[field](record).some((value) => matchers.some((matches) => matches(value))),
    ranges: matchesBlank
      ? everything.ranges
      : [...new Set(patterns.map((pattern) => patternPrefix(field, pattern)))].map((prefix) => ({ prefix })),
  };
}

/** A pattern finds blinded resources only by reading all that have the field. */
function blindedRange(blind: Blind, scope: string, pattern: string): IndexRange {
  return { prefix: blindedPrefix(blind, scope, pattern.includes("*") ? undefined : pattern) };
}

export function descriptionTerm(given: readonly string[], blind: Blind): Term {
  const term = patternTerm("description", given);
  if (term.ranges === everything.ranges) return term;
  const blinded = given.map((pattern) => blindedRange(blind, "description", comparable(pattern)));
  return { ...term, ranges: [...term.ranges, ...blinded] };
}

export function parentTerm(parentIds: readonly string[]): Term {
  return {
    matches: (record) => record.parents.some((id) => parentIds.includes(id)),
    ranges: parentIds.map((id) => ({ prefix: keyOf(childScope(id), "") })),
  };
}

export function modifiedTerm(sinceMs: bigint): Term {
  return {
    matches: (record) => record.modifiedMs > sinceMs,
    ranges: [{ prefix: keyOf("modified", ""), after: keyOf("modified", sortable(sinceMs + 1n)) }],
  };
}

export function attributeTerm({ attributeId, dataType, value: wanted }: ResourceAttributeQuery, blind: Blind): Term {
  if (!attributeId) throw invalid("attribute.attribute_id", "is required");
  const field = wanted?.value.case;
  const text = wanted && field ? valueText(wanted.value) : "*";
  // No number, boolean or base64 text has a "*", so only strings are ever patterns.
  const matchesValue = wildcardMatcher(text);
  return {
    matches: (record) =>
      record.attributes.some(
        ({ name, type, values }) =>
          name === attributeId &&
          (!dataType || type === dataType) &&
          (!field || (valueFieldOf(type) === field && values.some(matchesValue))),
      ),
    ranges: [
      { prefix: patternPrefix(attributeScope(attributeId), text) },
      blindedRange(blind, attributeScope(attributeId), text),
    ],
  };
}

export function anyOf(terms: readonly Term[]): Term {
  return {
    matches: (record) => terms.some((term) => term.matches(record)),
    ranges: terms.flatMap((term) => term.ranges),
  };
}
