import type { Options, ValidateFunction } from "ajv";
import { LRUCache } from "lru-cache";
import { bounded } from "./bounded.js";
import { invalid, messageOf, quote, VoltError } from "./errors.js";
import { type Limits, overLimit } from "./limits.js";

/** Says where a value breaks which rule, if it does. Run it in `bounded`. */
export type Validator = (value: unknown) => string | undefined;

/** Compiles callers' JSON Schemas. Nothing is fetched, and patterns run in linear time. */
export class JsonSchemas {
  readonly #compiled = new LRUCache<string, Validator>({ max: 256 });

  constructor(private readonly limits: Limits) {}

  /** Draft 2020-12, unless the schema names draft 7. */
  async compile(text: string, field: string): Promise<Validator> {
    const known = this.#compiled.get(text);
    if (known) return known;
    if (Buffer.byteLength(text) > this.limits.maxSchemaBytes)
      throw overLimit(`${field} is too large`, this.limits, "maxSchemaBytes");
    const [{ Ajv }, { Ajv2020 }, { RE2JS }] = await Promise.all([
      import("ajv"),
      import("ajv/dist/2020.js"),
      import("re2js"),
    ]);
    const regExp = (pattern: string): { test(text: string): boolean; toString(): string } => {
      const compiled = RE2JS.compile(RE2JS.translateRegExp(pattern));
      // Ajv tells patterns apart by this.
      return { test: (subject) => compiled.test(subject), toString: () => pattern };
    };
    const options: Options = {
      ...{ strict: false, logger: false, validateFormats: false, ownProperties: true },
      code: { regExp: Object.assign(regExp, { code: "re2js" }) },
    };
    let validate: ValidateFunction;
    try {
      const schema = JSON.parse(text) as { $schema?: unknown; $async?: unknown } | null;
      if (schema?.$async) throw new Error("$async is not supported");
      const ajv = String(schema?.$schema).includes("draft-07") ? new Ajv(options) : new Ajv2020(options);
      validate = bounded("compiling the schema", this.limits, () => ajv.compile(schema as object));
    } catch (error) {
      if (error instanceof VoltError) throw error;
      throw invalid(field, `is not a usable JSON Schema: ${messageOf(error).slice(0, 300)}`);
    }
    const validator: Validator = (value) => {
      try {
        if (validate(value)) return undefined;
      } catch {
        return "it, or the schema, is nested too deeply";
      }
      const { instancePath = "", message = "", params = {} } = validate.errors?.[0] ?? {};
      const property = (params as { additionalProperty?: string }).additionalProperty;
      return `${instancePath ? quote(instancePath) : "it"} ${message.slice(0, 300)}${property ? ` (${quote(property)})` : ""}`;
    };
    this.#compiled.set(text, validator);
    return validator;
  }
}
