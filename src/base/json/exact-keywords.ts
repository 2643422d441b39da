// JSON Schema compares numbers as decimals, and Ajv as doubles. These replace the Ajv keywords that compare numbers.
import type { Ajv, AnySchemaObject, FuncKeywordDefinition } from "ajv";
import type { DataValidateFunction, DataValidationCxt } from "ajv/dist/types/index.js";
import { compareDecimals, type Decimal, isMultiple, lostDigitsAt, textAt } from "./numbers.js";

/** Says how a value breaks a rule, if it does. The value is `holder[key]`. */
type Rule = (holder: object, key: string | number) => string | undefined;

function decimalAt(holder: object, key: string | number): Decimal {
  return { value: (holder as Record<string, number>)[key] as number, digits: lostDigitsAt(holder, key) };
}

function keyword(
  name: string,
  type: FuncKeywordDefinition["type"],
  ruleFor: (schema: AnySchemaObject) => Rule,
): FuncKeywordDefinition {
  function compile(_value: unknown, schema: AnySchemaObject): DataValidateFunction {
    const rule = ruleFor(schema);
    const validate: DataValidateFunction = (data: unknown, context?: DataValidationCxt): boolean => {
      const { parentData: holder, parentDataProperty: key } = context ?? {};
      // A property's name, under "propertyNames", and the top of a value have no holder.
      const isHeld = holder !== undefined && key !== undefined && Object.is(holder[key], data);
      const message = isHeld ? rule(holder, key) : rule([data], 0);
      validate.errors = message ? [{ keyword: name, message, params: {} }] : [];
      return !message;
    };
    return validate;
  }
  return { keyword: name, ...(type && { type }), compile };
}

function bound(name: string, sign: string, holds: (order: number) => boolean): FuncKeywordDefinition {
  return keyword(name, "number", (schema) => {
    const limit = decimalAt(schema, name);
    return (holder, key) =>
      holds(compareDecimals(decimalAt(holder, key), limit)) ? undefined : `must be ${sign} ${textAt(schema, name)}`;
  });
}

function oneOf(allowed: readonly string[], message: string): Rule {
  const texts = new Set(allowed);
  return (holder, key) => (texts.has(textAt(holder, key, { canonical: true })) ? undefined : message);
}

const noDuplicates: Rule = (holder, key) => {
  const items = (holder as Record<string, unknown[]>)[key] ?? [];
  const seen = new Map<string, number>();
  for (const index of items.keys()) {
    const text = textAt(items, index, { canonical: true });
    if (seen.has(text)) return `must NOT have duplicate items (items ## ${seen.get(text)} and ${index} are identical)`;
    seen.set(text, index);
  }
  return undefined;
};

const keywords = [
  bound("maximum", "<=", (order) => order <= 0),
  bound("minimum", ">=", (order) => order >= 0),
  bound("exclusiveMaximum", "<", (order) => order < 0),
  bound("exclusiveMinimum", ">", (order) => order > 0),
  keyword("multipleOf", "number", (schema) => {
    const step = decimalAt(schema, "multipleOf");
    return (holder, key) =>
      isMultiple(decimalAt(holder, key), step) ? undefined : `must be multiple of ${textAt(schema, "multipleOf")}`;
  }),
  keyword("const", undefined, (schema) =>
    oneOf([textAt(schema, "const", { canonical: true })], "must be equal to constant"),
  ),
  keyword("enum", undefined, ({ enum: values }) =>
    oneOf(
      (values as unknown[]).map((_, index) => textAt(values, index, { canonical: true })),
      "must be equal to one of the allowed values",
    ),
  ),
  keyword("uniqueItems", "array", ({ uniqueItems }) => (uniqueItems ? noDuplicates : () => undefined)),
];

export function compareExactly(ajv: Pick<Ajv, "removeKeyword" | "addKeyword">): void {
  for (const definition of keywords) {
    ajv.removeKeyword(definition.keyword as string);
    ajv.addKeyword(definition);
  }
}
