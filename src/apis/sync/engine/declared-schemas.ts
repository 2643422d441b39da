import { runWithTimeout } from "../../../base/async/run-with-timeout.js";
import { Code, quote } from "../../../base/errors.js";
import type { Changes } from "../../../base/json/patches.js";
import { revalidate } from "../../../base/json/revalidation.js";
import type { JsonSchemas, Schema } from "../../../base/json/schemas.js";
import { childOf, type JsonObject, pathOf } from "../../../base/json/values.js";
import type { Limits } from "../../../base/limits.js";
import type { DeclaredRoots, TypeKind } from "../../../base/yjs/reading.js";
import { SchemaError } from "./failures.js";
import type { Root } from "./messages.js";

const maxPathChars = 500;

/** A document's declared roots, and their compiled schemas. */
export class DeclaredSchemas {
  constructor(
    private readonly limits: Limits,
    readonly kinds: DeclaredRoots = new Map(),
    readonly schemas: ReadonlyMap<string, Schema> = new Map(),
  ) {}

  static async of(roots: readonly Root[], compiler: JsonSchemas, limits: Limits): Promise<DeclaredSchemas> {
    const kinds = new Map<string, TypeKind>();
    const schemas = new Map<string, Schema>();
    for (const { name, type, jsonSchema } of roots) {
      if (type === "blob") continue;
      kinds.set(name, type as TypeKind);
      if (jsonSchema) schemas.set(name, await compiler.load(jsonSchema, `the schema of ${quote(name)}`));
    }
    return new DeclaredSchemas(limits, kinds, schemas);
  }

  /** The first schema violation among the changes. `json` must already include them. */
  violation(json: JsonObject, { children }: Changes, subject = "the write breaks the schema"): SchemaError | undefined {
    for (const [name, patch] of children) {
      const schema = this.schemas.get(name as string);
      const value = childOf(json, name);
      if (!schema || value === undefined) continue;
      const violation = runWithTimeout("checking the schema", this.limits, () => revalidate(schema, value, patch));
      if (!violation) continue;
      const path = pathOf([name, ...violation.location]);
      const rule = `${path.slice(0, maxPathChars)} ${violation.message} (${violation.keyword})`;
      return new SchemaError(Code.InvalidArgument, subject ? `${subject}: ${rule}` : rule, path);
    }
    return undefined;
  }
}
