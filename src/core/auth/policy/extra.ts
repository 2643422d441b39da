import { Action } from "../../../base/actions.js";
import { invalid, quote } from "../../../base/errors.js";
import { canonicalTerm } from "../../../base/kinds.js";
import type { ResourceRecord } from "../../resources/record.js";

const documentAttribute = "volt:resource-sync-document-id";

/** What a question says besides its action and its resource. */
export interface Detail {
  /** For `volt:api-call`. */
  readonly privilege?: string | undefined;
  /** For `volt:service-call`, as "package.Service/Method". */
  readonly method?: string | undefined;
  /** For `volt:command-invoke`, as the caller wrote it. */
  readonly program?: string | undefined;
  /** One document of a synapse. */
  readonly documentId?: string | undefined;
  /** Suppose this time, instead of now. */
  readonly atMs?: number | undefined;
}

/** A rule's `extra` as it is stored: a privilege; or methods, programs or "attribute|value" pairs, of which one must match. */
export function checkExtra(extra: string, action: string, field: string): string {
  if (action === Action.apiCall) return canonicalTerm(extra);
  if (extra && action === Action.serviceCall) {
    const methods = itemsIn(extra).map((method) => method.replace(/^\//, ""));
    if (methods.every((method) => /^\w+(\.\w+)*\/(\w+|\*)$/.test(method))) return methods.join();
    throw invalid(field, `must name methods as package.Service/Method or package.Service/*, not ${quote(extra)}`);
  }
  if (extra && action === Action.commandInvoke) {
    if (itemsIn(extra).every(Boolean)) return itemsIn(extra).join();
    throw invalid(field, "must name programs, with commas between them");
  }
  if (extra && action === Action.authenticate) throw invalid(field, `must be empty for ${action}`);
  if (extra && pairsIn(extra).some(([name, value]) => !name || value === undefined))
    throw invalid(field, 'must be "attribute|value" pairs, with commas between them');
  return extra;
}

/** The `extra` of a question. */
export function detailOf(extra: string, action: string): Detail {
  if (action === Action.apiCall) return { privilege: canonicalTerm(extra) };
  if (!extra) return {};
  if (action === Action.serviceCall) return { method: extra.replace(/^\//, "") };
  if (action === Action.commandInvoke) return { program: extra };
  if (extra.startsWith(`${documentAttribute}|`)) return { documentId: extra.slice(documentAttribute.length + 1) };
  throw invalid("extra", `must be empty, or "${documentAttribute}|" and a document's id`);
}

export function extraMatches(
  rule: { action: string; extra: string; decision: string },
  action: string,
  resource: ResourceRecord,
  detail: Detail,
): boolean {
  if (!rule.extra) return true;
  if (action === Action.apiCall) return rule.extra === detail.privilege;
  if (rule.action === Action.commandInvoke) return itemsIn(rule.extra).some((program) => program === detail.program);
  if (rule.action === Action.serviceCall) {
    const { method } = detail;
    // A question about all of a service's methods is about the denied ones too.
    if (method === undefined) return rule.decision === "deny";
    return rule.extra
      .split(",")
      .some((each) => each === method || (each.endsWith("*") && method.startsWith(each.slice(0, -1))));
  }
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

function itemsIn(extra: string): string[] {
  return extra.split(",").map((item) => item.trim());
}

function pairsIn(extra: string): [name: string, value: string | undefined][] {
  return extra.split(",").map((pair) => {
    const bar = pair.indexOf("|");
    return bar < 0 ? [pair, undefined] : [pair.slice(0, bar).trim(), pair.slice(bar + 1)];
  });
}
