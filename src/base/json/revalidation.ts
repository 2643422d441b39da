import { memberCount, type Patch } from "./patches.js";
import type { Schema, SchemaError } from "./schemas.js";
import { childOf, isObject, type Json, type JsonObject, type Key, type Location } from "./values.js";

/** A broken rule, and the location that breaks it. */
export interface Violation extends Omit<SchemaError, "pointer"> {
  readonly location: Location;
}

/** These keywords apply to a value as a whole, so any change inside it means checking all of it. */
const wholeKeywords = [
  "anyOf",
  "oneOf",
  "not",
  "if",
  "enum",
  "const",
  "contains",
  "uniqueItems",
  "unevaluatedItems",
  "unevaluatedProperties",
  "dependencies",
  "dependentRequired",
  "dependentSchemas",
];

/** Whether a "$ref" is sure to mean the same in a part as in the whole. */
const singleScopeCache = new WeakMap<Schema, boolean>();

/**
 * Checks a value that a patch has just changed, at a cost proportional to it. What the patch left alone is taken to
 * be valid. Only Ajv ever refuses: this decides which parts of the value it must see, under which parts of the schema.
 */
export function revalidate(schema: Schema, value: Json, patch: Patch): Violation | undefined {
  const isSingleScope = singleScopeCache.get(schema) ?? hasOneScope(schema.json);
  singleScopeCache.set(schema, isSingleScope);

  function checkAll(part: string, at: Json, location: Location): Violation | undefined {
    const schemaError = schema.check(at, part);
    return schemaError && { ...schemaError, location: [...location, ...locationIn(at, schemaError.pointer)] };
  }

  function check(part: string, at: Json, change: Patch, location: Location, seen: string[]): Violation | undefined {
    const rules = partOf(schema.json, part);
    if (rules === true) return undefined;
    if ("value" in change || !isSingleScope || !isObject(rules) || seen.includes(part) || !meetsOwnRules(rules, at))
      return checkAll(part, at, location);
    const alongside = [
      ...(typeof rules.$ref === "string" ? [rules.$ref.slice(1)] : []),
      ...(Array.isArray(rules.allOf) ? rules.allOf.map((_, index) => `${part}/allOf/${index}`) : []),
    ];
    for (const other of alongside) {
      const violation = check(other, at, change, location, [...seen, part]);
      if (violation) return violation;
    }
    for (const [key, inner] of change.children) {
      const child = childOf(at, key);
      if (child === undefined) continue;
      const parts = partsFor(schema, rules, key).map((below) => part + below);
      const badName = typeof key === "string" && "propertyNames" in rules && schema.check(key, `${part}/propertyNames`);
      // The rule that forbids a member says more than "false" does.
      if (badName || parts.some((each) => partOf(schema.json, each) === false)) return checkAll(part, at, location);
      for (const each of parts) {
        const violation = check(each, child, inner, [...location, key], []);
        if (violation) return violation;
      }
    }
    return undefined;
  }

  return check("", value, patch, [], []);
}

function hasOneScope(schema: Json, isTop = true): boolean {
  if (typeof schema !== "object" || schema === null) return true;
  return Object.entries(schema).every(([name, value]) => {
    if (typeof value !== "string") return hasOneScope(value, false);
    if (name === "$ref") return /^#(\/|$)/.test(value);
    return name === "$id" ? isTop : !/^\$(dynamic|recursive)/.test(name);
  });
}

function meetsOwnRules(rules: JsonObject, value: Json): boolean {
  if (wholeKeywords.some((keyword) => keyword in rules && (keyword !== "uniqueItems" || rules.uniqueItems)))
    return false;
  const within = (count: () => number, min: Json | undefined, max: Json | undefined): boolean =>
    (typeof min !== "number" || count() >= min) && (typeof max !== "number" || count() <= max);
  const allows = (type: string): boolean => rules.type === undefined || [rules.type].flat().includes(type);
  if (Array.isArray(value)) return allows("array") && within(() => value.length, rules.minItems, rules.maxItems);
  const object = value as JsonObject;
  return (
    allows("object") &&
    ((rules.required ?? []) as string[]).every((name) => Object.hasOwn(object, name)) &&
    within(() => memberCount(object), rules.minProperties, rules.maxProperties)
  );
}

/** The parts of the rules that apply to one member or element. */
function partsFor(schema: Schema, rules: JsonObject, key: Key): string[] {
  const present = (keyword: string): string[] => (keyword in rules ? [`/${keyword}`] : []);
  if (typeof key === "number") {
    const isDraft7 = String((schema.json as JsonObject).$schema).includes("draft-07");
    const [first, rest] = isDraft7 ? ["items", "additionalItems"] : ["prefixItems", "items"];
    const tuple = rules[first];
    if (!Array.isArray(tuple)) return present("items");
    return key < tuple.length ? [`/${first}/${key}`] : present(rest);
  }
  const escaped = (name: string): string => encodeURIComponent(name.replaceAll("~", "~0").replaceAll("/", "~1"));
  const patterns = Object.keys(rules.patternProperties ?? {}).filter((pattern) => schema.matches(pattern, key));
  const parts = [
    ...(childOf(rules.properties, key) === undefined ? [] : [`/properties/${escaped(key)}`]),
    ...patterns.map((pattern) => `/patternProperties/${escaped(pattern)}`),
  ];
  return parts.length > 0 ? parts : present("additionalProperties");
}

function partOf(schema: Json, part: string): Json | undefined {
  return locationIn(schema, decodeURIComponent(part)).reduce<Json | undefined>(childOf, schema);
}

function locationIn(value: Json, pointer: string): Location {
  let at: Json | undefined = value;
  return pointer
    .split("/")
    .slice(1)
    .map((token) => {
      const key = Array.isArray(at) ? Number(token) : token.replaceAll("~1", "/").replaceAll("~0", "~");
      at = childOf(at, key);
      return key;
    });
}
