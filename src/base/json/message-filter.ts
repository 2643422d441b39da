import type { QueryWiresRequest } from "../../gen/voltmesh/v1/message_api_pb.js";
import { asBuffer } from "../buffers.js";
import { invalid, messageOf, quote } from "../errors.js";
import { type Limits, overLimit } from "../limits.js";
import { checkName } from "../names.js";
import { compareDecimals, decimalIn } from "./numbers.js";
import { type Fields, fieldsOf } from "./payloads.js";

/** What to send of a payload, or undefined if it does not match. */
export type Filter = (payload: Uint8Array) => Uint8Array | undefined;

const comparisons: Record<string, (order: number) => boolean> = {
  "=": (order) => order === 0,
  "!=": (order) => order !== 0,
  "<": (order) => order < 0,
  "<=": (order) => order <= 0,
  ">": (order) => order > 0,
  ">=": (order) => order >= 0,
};

/** Undefined if every message passes as it is. Run it in `runWithTimeout`. */
export async function filterOf(request: QueryWiresRequest, limits: Limits): Promise<Filter | undefined> {
  const { pattern, ignoreCase, where, fields } = request;
  if (where.length + fields.length > limits.maxSearchPatterns)
    throw overLimit("the query has too many conditions and fields", limits, "maxSearchPatterns");
  for (const field of fields) checkName("fields", field, limits);
  const conditions = where.map((text) => conditionOf(checkName("where", text, limits)));
  const finds = pattern ? await finderOf(checkName("pattern", pattern, limits), ignoreCase) : undefined;
  const needsJson = conditions.length + fields.length > 0;
  if (!finds && !needsJson) return undefined;
  return (payload) => {
    if (finds && !finds(asBuffer(payload))) return undefined;
    if (!needsJson) return payload;
    const fieldAt = fieldsOf(payload);
    if (!fieldAt || !conditions.every((holds) => holds(fieldAt))) return undefined;
    return fields.length > 0 ? project(fieldAt, fields, limits) : payload;
  };
}

/** Undefined for a value that is nested too deeply, or a result that could not be sent. */
function project(fieldAt: Fields, paths: readonly string[], limits: Limits): Uint8Array | undefined {
  const members: string[] = [];
  for (const path of new Set(paths)) {
    const field = fieldAt(path);
    const json = field?.json();
    if (field && json === undefined) return undefined;
    if (field) members.push(`${JSON.stringify(path)}:${json}`);
  }
  const text = `{${members.join()}}`;
  return text.length <= limits.maxWireMessageBytes ? Buffer.from(text) : undefined;
}

async function finderOf(pattern: string, ignoreCase: boolean): Promise<(payload: Buffer) => boolean> {
  if (!ignoreCase && !/[\\^$.|?*+()[\]{}]/.test(pattern)) return (payload) => payload.includes(pattern);
  const { RE2JS } = await import("re2js");
  try {
    const compiled = RE2JS.compile(pattern, ignoreCase ? RE2JS.CASE_INSENSITIVE : 0);
    return (payload) => compiled.test(payload.toString());
  } catch (error) {
    throw invalid("pattern", `is not in RE2's syntax: ${messageOf(error).slice(0, 200)}`);
  }
}

/** Numbers are compared as numbers, and other plain values as text. A field that is missing meets no condition. */
function conditionOf(text: string): (fieldAt: Fields) => boolean {
  const [, path = "", operator = "", rest = ""] = /^([^=!<>]+)(!=|<=|>=|==?|<|>)(.*)$/s.exec(text) ?? [];
  const accepts = comparisons[operator.replace("==", "=")];
  if (!accepts) throw invalid(`where ${quote(text)}`, "must be like level=error or cpu.load>=0.9");
  const wanted = rest.trim().replace(/^"(.*)"$/s, "$1");
  const number = decimalIn(wanted);
  const ordersNumbers = /[<>]/.test(operator) && !Number.isNaN(number.value);
  return (fieldAt) => {
    const { value, digits } = fieldAt(path.trim()) ?? {};
    if (value === undefined || (typeof value === "object" && value !== null)) return false;
    // NaN is neither more, less nor equal, so a word meets only "!=" against a number.
    if (typeof value === "number") return accepts(compareDecimals({ value, digits }, number));
    const text = String(value);
    return accepts(ordersNumbers ? compareDecimals(decimalIn(text), number) : compareText(text, wanted));
  };
}

function compareText(a: string, b: string): number {
  return a < b ? -1 : Number(a > b);
}
