import type { MessageInitShape } from "@bufbuild/protobuf";
import { asBuffer } from "../../base/buffers.js";
import { invalid, quote } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";
import { checkName } from "../../base/names.js";
import {
  AttributeDataType,
  type AttributeValue,
  type ResourceAttribute,
  type ResourceAttributeSchema,
} from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";

/** An attribute as it is stored. Values are text, which holds 64-bit integers, NaN and bytes exactly. */
export interface AttributeRecord {
  readonly name: string;
  readonly type: AttributeDataType;
  readonly values: readonly string[];
}

type Value = AttributeValue["value"];
type ValueField = NonNullable<Value["case"]>;

const valueFields = new Map<AttributeDataType, ValueField>([
  [AttributeDataType.STRING, "string"],
  [AttributeDataType.INTEGER, "integer"],
  [AttributeDataType.REAL, "real"],
  [AttributeDataType.BOOLEAN, "boolean"],
  [AttributeDataType.BYTES, "bytes"],
  [AttributeDataType.IDENTITY, "string"],
  [AttributeDataType.RESOURCE, "string"],
]);

export function valueFieldOf(type: AttributeDataType): ValueField | undefined {
  return valueFields.get(type);
}

export function valueText(value: Value): string {
  if (value.case === "bytes") return asBuffer(value.value).toString("base64");
  return Object.is(value.value, -0) ? "-0" : String(value.value);
}

export function valueFromText(field: ValueField | undefined, text: string): Value {
  switch (field) {
    case "integer":
      return { case: field, value: BigInt(text) };
    case "real":
      return { case: field, value: Number(text) };
    case "boolean":
      return { case: field, value: text === "true" };
    case "bytes":
      return { case: field, value: Buffer.from(text, "base64") };
    default:
      return { case: "string", value: text };
  }
}

/** The stored attributes, with each given one added or put in place of its namesake. */
export function mergeAttributes(
  stored: readonly AttributeRecord[],
  given: readonly ResourceAttribute[],
  limits: Limits,
): AttributeRecord[] {
  if (given.length === 0) return [...stored];
  const merged = new Map(stored.map((attribute) => [attribute.name, attribute]));
  const seen = new Set<string>();
  for (const attribute of given) {
    const name = checkName("resource.attribute.attribute_id", attribute.attributeId, limits);
    if (seen.has(name)) throw invalid("resource.attribute", `has ${quote(name)} twice; give one with several values`);
    seen.add(name);
    merged.set(name, attributeRecord(attribute));
  }
  return [...merged.values()];
}

function attributeRecord({ attributeId, dataType, value }: ResourceAttribute): AttributeRecord {
  // The official utility package sends an empty value for each option that was left out.
  const values = value.map((entry) => entry.value).filter((entry) => entry.case !== undefined);
  const type = dataType || [...valueFields].find(([, field]) => field === values[0]?.case)?.[0];
  const field = type && valueFieldOf(type);
  const where = `resource.attribute ${quote(attributeId)}`;
  if (!type || !field) throw invalid(where, "needs a known data_type");
  const stray = values.find((entry) => entry.case !== field);
  if (stray)
    throw invalid(
      where,
      `has data_type ${AttributeDataType[type]}, so each value must be "${field}", not "${stray.case}"`,
    );
  return { name: attributeId, type, values: values.map(valueText) };
}

export function attributeMessage(
  { name, type, values }: AttributeRecord,
  index: number,
  resourceId: string,
): MessageInitShape<typeof ResourceAttributeSchema> {
  const value = values.map((text) => ({ value: valueFromText(valueFieldOf(type), text) }));
  return { id: index + 1, attributeId: name, resourceId, dataType: type, value };
}

/** Whether a boolean attribute is there and true. */
export function isFlagSet(attributes: readonly AttributeRecord[], name: string): boolean {
  return attributes.some((attribute) => attribute.name === name && attribute.values[0] === "true");
}

/** As `isFlagSet`, for a flag that guards something, and may have been given in any type. */
export function isSwitchedOn({ values }: AttributeRecord): boolean {
  return values.some((value) => !/^(false|0|)$/i.test(value));
}

export function withFlag(attributes: readonly AttributeRecord[], name: string): AttributeRecord[] {
  const flag = { name, type: AttributeDataType.BOOLEAN, values: ["true"] };
  return [...attributes.filter((attribute) => attribute.name !== name), flag];
}
