import { Action } from "../../../base/actions.js";
import { invalid } from "../../../base/errors.js";
import { canonicalTerm } from "../../../base/kinds.js";
import type { ResourceRecord } from "../../resources/record.js";

const documentAttribute = "volt:resource-sync-document-id";

/** What a question says besides its action and its resource. */
export interface Detail {
  /** For `volt:api-call`. */
  readonly privilege?: string | undefined;
  /** One document of a synapse. */
  readonly documentId?: string | undefined;
  /** Suppose this time, instead of now. */
  readonly atMs?: number | undefined;
}

/** A rule's `extra` as it is stored: a privilege, or "attribute|value" pairs of which one must match. */
export function checkExtra(extra: string, action: string, field: string): string {
  if (action === Action.apiCall) return canonicalTerm(extra);
  if (extra && action === Action.authenticate) throw invalid(field, `must be empty for ${action}`);
  if (extra && pairsIn(extra).some(([name, value]) => !name || value === undefined))
    throw invalid(field, 'must be "attribute|value" pairs, with commas between them');
  return extra;
}

/** The `extra` of a question. */
export function detailOf(extra: string, action: string): Detail {
  if (action === Action.apiCall) return { privilege: canonicalTerm(extra) };
  if (!extra) return {};
  if (extra.startsWith(`${documentAttribute}|`)) return { documentId: extra.slice(documentAttribute.length + 1) };
  throw invalid("extra", `must be empty, or "${documentAttribute}|" and a document's id`);
}

export function extraMatches(
  rule: { extra: string; decision: string },
  action: string,
  resource: ResourceRecord,
  detail: Detail,
): boolean {
  if (!rule.extra) return true;
  if (action === Action.apiCall) return rule.extra === detail.privilege;
  return pairsIn(rule.extra).some(([name, pattern = ""]) => {
    const matches = (value: string): boolean =>
      pattern.endsWith("*") ? value.startsWith(pattern.slice(0, -1)) : value === pattern;
    if (name !== documentAttribute)
      return resource.attributes.some((attribute) => attribute.name === name && attribute.values.some(matches));
    if (detail.documentId !== undefined) return matches(detail.documentId);
    // A question about all of a synapse's documents, as for a copy, is about the denied ones too.
    return rule.decision === "deny" && (action === Action.databaseRead || action === Action.databaseWrite);
  });
}

function pairsIn(extra: string): [name: string, value: string | undefined][] {
  return extra.split(",").map((pair) => {
    const bar = pair.indexOf("|");
    return bar < 0 ? [pair, undefined] : [pair.slice(0, bar).trim(), pair.slice(bar + 1)];
  });
}
