import type { Ajv, Options, ValidateFunction } from "ajv";
import { LRUCache } from "lru-cache";
import { runWithTimeout } from "../async/run-with-timeout.js";
import { invalid, messageOf, quote, VoltError } from "../errors.js";
import { type Limits, overLimit } from "../limits.js";
import { compareExactly } from "./exact-keywords.js";
import { parseKeepingDigits } from "./numbers.js";
import type { Json } from "./values.js";

/** Says where a value from `parseKeepingDigits` breaks which rule, if it does. Run it in `runWithTimeout`. */
export type Validator = (parsed: [unknown]) => string | undefined;

/** The first rule that a value breaks. */
export interface SchemaError {
  /** A JSON Pointer into the value. */
  readonly pointer: string;
  readonly keyword: string;
  readonly message: string;
}

/** A schema whose parts can be used by themselves. Run its functions in `runWithTimeout`. */
export interface Schema {
  readonly json: Json;
  /** `part` is a URI fragment that points into the schema, without its "#". */
  check(value: unknown, part?: string, holder?: [unknown]): SchemaError | undefined;
  matches(pattern: string, text: string): boolean;
}

/** Compiles callers' JSON Schemas. Nothing is fetched, and patterns run in linear time. */
export class JsonSchemas {
  readonly #compiled = new LRUCache<string, Schema>({ max: 256 });

  constructor(private readonly limits: Limits) {}

  async compile(text: string, field: string): Promise<Validator> {
    const schema = await this.load(text, field);
    return (parsed) => {
      const schemaError = schema.check(parsed[0], "", parsed);
      return schemaError && `${schemaError.pointer ? quote(schemaError.pointer) : "it"} ${schemaError.message}`;
    };
  }

  /** Draft 2020-12, unless the schema names draft 7. */
  async load(text: string, field: string): Promise<Schema> {
    const known = this.#compiled.get(text);
    if (known) return known;
    if (Buffer.byteLength(text) > this.limits.maxSchemaBytes)
      throw overLimit(`${field} is too large`, this.limits, "maxSchemaBytes");
    const [{ Ajv }, { Ajv2020 }, { RE2JS }] = await Promise.all([
      import("ajv"),
      import("ajv/dist/2020.js"),
      import("re2js"),
    ]);
    const patterns = new Map<string, { test(text: string): boolean }>();
    const matches = (pattern: string, subject: string): boolean => regExp(pattern).test(subject);
    const regExp = (pattern: string): { test(text: string): boolean; toString(): string } => {
      const compiled = patterns.get(pattern) ?? RE2JS.compile(RE2JS.translateRegExp(pattern));
      patterns.set(pattern, compiled);
      // Ajv tells patterns apart by this.
      return { test: (subject) => compiled.test(subject), toString: () => pattern };
    };
    const options: Options = {
      strict: false,
      logger: false,
      validateFormats: false,
      ownProperties: true,
      code: { regExp: Object.assign(regExp, { code: "re2js" }) },
    };
    try {
      const json = parseKeepingDigits(text)[0] as { $schema?: string; $async?: boolean } | null;
      if (json?.$async) throw new Error("$async is not supported");
      const ajv = String(json?.$schema).includes("draft-07") ? new Ajv(options) : new Ajv2020(options);
      compareExactly(ajv);
      const whole = runWithTimeout("compiling the schema", this.limits, () => ajv.compile(json as object));
      const schema = { json, matches, check: checkerOf(ajv, whole) };
      this.#compiled.set(text, schema);
      return schema;
    } catch (error) {
      if (error instanceof VoltError) throw error;
      throw invalid(field, `is not a usable JSON Schema: ${messageOf(error).slice(0, 300)}`);
    }
  }
}

function checkerOf(ajv: Pick<Ajv, "getSchema">, whole: ValidateFunction): Schema["check"] {
  const parts = new Map([["", whole]]);
  return (value, part = "", holder = undefined) => {
    try {
      const validate = parts.get(part) ?? (ajv.getSchema(`${whole.schemaEnv.baseId}#${part}`) as ValidateFunction);
      parts.set(part, validate);
      const context = {
        instancePath: "",
        parentData: holder ?? [value],
        parentDataProperty: 0,
        rootData: value as object,
        dynamicAnchors: {},
      };
      if (validate(value, context)) return undefined;
      const { instancePath = "", keyword = "", message = "", params = {} } = validate.errors?.[0] ?? {};
      const property = (params as { additionalProperty?: string }).additionalProperty;
      return {
        pointer: instancePath,
        keyword,
        message: `${message.slice(0, 300)}${property ? ` (${quote(property)})` : ""}`,
      };
    } catch {
      return { pointer: "", keyword: "$ref", message: "or the schema is nested too deeply" };
    }
  };
}
