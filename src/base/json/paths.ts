import { FunctionExpressionType, JSONPathEnvironment, type JSONPathQuery, jsonpath } from "json-p3";
import { LRUCache } from "lru-cache";
import { RE2JS } from "re2js";
import { invalid, messageOf, quote, VoltError } from "../errors.js";
import { type Limits, overLimit } from "../limits.js";
import { requireExactIntegers } from "./numbers.js";
import type { Key, Location } from "./values.js";

/** Counted repeats multiply: a short pattern can compile into a huge program. */
const maxPatternSteps = 2000;

/** The string literals in a JSONPath. */
export const quotedTexts = /'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"/g;

/**
 * RFC 9535, with `match` and `search` in linear time: the library's own use RegExp, which a pattern can stall.
 * `toRe2` gives a pattern's RE2 form, or refuses it. As the RFC says, a bad pattern matches nothing.
 */
export function linearPaths(toRe2: (pattern: string) => string | undefined, maxDepth?: number): JSONPathEnvironment {
  const paths = new JSONPathEnvironment(maxDepth ? { maxRecursionDepth: maxDepth } : {});
  allowEscapedControls(paths);
  const patterns = new LRUCache<string, { compiled: RE2JS | undefined }>({
    max: 256,
    memoMethod: (pattern) => ({ compiled: compilePattern(toRe2(pattern)) }),
  });
  const { ValueType, LogicalType } = FunctionExpressionType;
  for (const [name, method] of [
    ["match", "matches"],
    ["search", "find"],
  ] as const) {
    const call = (text: unknown, pattern: unknown): boolean =>
      typeof text === "string" &&
      typeof pattern === "string" &&
      (patterns.memo(pattern).compiled?.matcher(text)[method]() ?? false);
    paths.functionRegister.set(name, { argTypes: [ValueType, ValueType], returnType: LogicalType, call });
  }
  return paths;
}

/** The library refuses \u0000 to \u001f. The RFC allows them, and they are the only way to write some names. */
function allowEscapedControls(paths: JSONPathEnvironment): void {
  const { parser } = paths as unknown as { parser: { unescapeString(text: string, token: unknown): string } };
  const check = parser.unescapeString.bind(parser);
  parser.unescapeString = (text, token) => {
    check(
      text.replace(/\\(?:(u00[01][0-9a-fA-F])|.)/g, (whole, control) => (control ? "_" : whole)),
      token,
    );
    return JSON.parse(`"${text}"`) as string;
  };
}

function compilePattern(pattern: string | undefined): RE2JS | undefined {
  try {
    const compiled = pattern === undefined ? undefined : RE2JS.compile(pattern);
    return compiled && compiled.programSize() <= maxPatternSteps ? compiled : undefined;
  } catch {
    return undefined;
  }
}

/** Beyond the RFC, a key after a dot may begin with a digit and hold hyphens, as a UUID does. Not so in a filter. */
function withKeysQuoted(path: string): string {
  let depth = 0;
  const pieces = new RegExp(`${quotedTexts.source}|[[\\]]|(\\.\\.?)([\\w\\u0080-\\uffff][-\\w\\u0080-\\uffff]*)`, "g");
  return path.replace(pieces, (piece, dots: string | undefined, key: string, at: number) => {
    depth += Number(piece === "[") - Number(piece === "]");
    // "$.1" is more likely meant as an index than as a root's name.
    const isRelaxed = dots && depth === 0 && /^\d|-/.test(key) && (at > 1 || /\D/.test(key));
    return isRelaxed ? `${dots === ".." ? dots : ""}['${key}']` : piece;
  });
}

/** Compiles callers' paths into documents. */
export class JsonPaths {
  readonly #paths: JSONPathEnvironment;
  readonly #compiled: LRUCache<string, JSONPathQuery>;

  constructor(private readonly limits: Limits) {
    // In RFC 9485 a dot does not match a carriage return either.
    const toRe2 = (pattern: string): string | undefined =>
      pattern.length > limits.maxJsonPathBytes
        ? undefined
        : pattern.replace(/\\.|\[(?:\\.|[^\]\\])*\]?|\./gs, (part) => (part === "." ? "[^\\n\\r]" : part));
    this.#paths = linearPaths(toRe2, limits.maxDocumentDepth + 3);
    this.#compiled = new LRUCache({ max: 2 * limits.maxWatchedPaths });
  }

  compile(path: string, field = "path"): JSONPathQuery {
    const known = this.#compiled.get(path);
    if (known) return known;
    if (new TextEncoder().encode(path).length > this.limits.maxJsonPathBytes)
      throw overLimit(`${field} is too long`, this.limits, "maxJsonPathBytes");
    try {
      if (!path.startsWith("$")) throw new Error('it must begin with "$"');
      const strict = withKeysQuoted(path);
      const query = this.#paths.compile(strict);
      // A filter would match the number's neighbours too.
      requireExactIntegers(strict, field);
      this.#compiled.set(path, query);
      return query;
    } catch (error) {
      if (error instanceof VoltError) throw error;
      throw invalid(field, `${quote(path)} is not a JSONPath: ${messageOf(error).slice(0, 200)}`);
    }
  }

  /** The location that a path of names and indexes leads to. An index may be negative. */
  locate(path: string, field = "path"): Location {
    const query = this.compile(path, field);
    if (!query.singularQuery())
      throw invalid(field, `${quote(path)} can match several places; use only names and indexes`);
    return query.segments.map(({ selectors: [selector] }): Key => {
      const { NameSelector } = jsonpath.selectors;
      return selector instanceof NameSelector ? selector.name : (selector as jsonpath.selectors.IndexSelector).index;
    });
  }
}
