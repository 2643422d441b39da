// Conditional GET and HEAD requests, as in RFC 9110 section 13.
import type { IncomingMessage } from "node:http";

/** What tells one version from another. A page that is made for each request has neither. */
export interface Validators {
  /** A strong tag, with its quotes. */
  readonly etag?: string;
  /** In whole seconds, as Last-Modified gives it. */
  readonly modifiedMs?: number;
}

/** The form in use, and the two obsolete ones. Date.parse alone would take nearly anything. */
const httpDate = /^(\w+, \d\d[ -]\w{3}[ -](\d\d){1,2} \d\d:\d\d:\d\d GMT|\w{3} \w{3} [ \d]\d \d\d:\d\d:\d\d \d{4})$/;

/** The status to send in place of the content, if a condition of the request is false. */
export function failedCondition(
  { headers }: IncomingMessage,
  { etag, modifiedMs = Number.NaN }: Validators = {},
): 304 | 412 | undefined {
  const { "if-match": required, "if-none-match": known } = headers;
  // A date that is missing or malformed is NaN, with which each comparison is false.
  const hasChanged =
    required === undefined ? modifiedMs > timeIn(headers["if-unmodified-since"]) : !lists(required, etag);
  if (hasChanged) return 412;
  const isKnown =
    known === undefined
      ? modifiedMs <= timeIn(headers["if-modified-since"])
      : lists(known, etag) || lists(known, etag && `W/${etag}`);
  return isKnown ? 304 : undefined;
}

function lists(header: string, etag: string | undefined): boolean {
  return header === "*" || (header.match(/(W\/)?"[^"]*"/g) ?? []).some((each) => each === etag);
}

function timeIn(header = ""): number {
  return httpDate.test(header) ? Date.parse(header.replace(/( GMT)?$/, " GMT")) : Number.NaN;
}
