import { invalid, quote } from "../../base/errors.js";
import { type Cell, cellFromText } from "../../base/sql/cells.js";
import { valueFieldOf, valueFromText, valueText } from "../../core/resources/attributes.js";
import type { DataViewParameter } from "../../gen/tdx/volt_api/data/v1/sqlite_server_api_pb.js";
import type { AttributeDataType, AttributeValue } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { ViewRecord } from "./records.js";

type Value = AttributeValue["value"];
type Declared = ViewRecord["parameters"][number];

/** A caller may write a name with its placeholder's sign. */
function bare(name: string): string {
  return name.replace(/^[:@$?]/, "");
}

function cellOf({ value }: Value): Cell {
  return typeof value === "boolean" ? BigInt(value) : (value ?? null);
}

/** The values of a statement's parameters, converted to a view's types and filled from its defaults. */
export function parametersOf(
  given: Record<string, AttributeValue>,
  declared: readonly Declared[] = [],
): Map<string, Cell> {
  const values = new Map(Object.entries(given).map(([name, { value }]) => [bare(name), value]));
  for (const parameter of declared) {
    const value = values.get(parameter.name) ?? (parameter.hasDefault ? defaultOf(parameter) : undefined);
    if (value) values.set(parameter.name, converted(parameter.name, parameter.type, value));
  }
  return new Map([...values].map(([name, value]) => [name, cellOf(value)]));
}

export function defaultOf({ defaultField, defaultText }: Declared): Value {
  return defaultText === undefined ? { case: undefined } : valueFromText(defaultField, defaultText);
}

/** A parameter of a view, as it is stored. */
export function declare({
  name,
  dataType: type,
  defaultValue,
  includeDefaultValue: hasDefault,
}: DataViewParameter): Declared {
  const given = hasDefault && defaultValue?.value.case ? defaultValue.value : undefined;
  if (type && !valueFieldOf(type)) throw invalid(`the parameter ${quote(name)}`, "has a data_type that is not known");
  const value = given && converted(name, type, given);
  return { name: bare(name), type, hasDefault, defaultField: value?.case, defaultText: value && valueText(value) };
}

function converted(name: string, type: AttributeDataType, value: Value): Value {
  const field = valueFieldOf(type);
  if (!field || !value.case || value.case === field) return value;
  const text = valueText(value);
  const cell = cellFromText(text);
  if (value.case !== "bytes") {
    if (field === "string") return { case: field, value: text };
    if (field === "integer" && typeof cell === "bigint") return { case: field, value: cell };
    if (field === "real" && typeof cell !== "string") return { case: field, value: Number(cell) };
    if (field === "boolean" && /^(true|false|0|1)$/.test(text)) return { case: field, value: /true|1/.test(text) };
  }
  throw invalid(`the parameter ${quote(name)}`, `must be of the type ${field}, and is ${quote(text)}`);
}
