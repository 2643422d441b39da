import type { JSONPathQuery, JSONValue } from "json-p3";
import { LRUCache } from "lru-cache";
import { invalid, messageOf, permissionDenied } from "../../../base/errors.js";
import { requireExactIntegers } from "../../../base/json/numbers.js";
import { linearPaths, quotedTexts } from "../../../base/json/paths.js";
import type { HeldCredential } from "../credentials/held-credential.js";

const field = "access.credential_lookup";
const maxLookupChars = 1024;
const maxPatternChars = 256;

/** Matches rules' JSONPaths against credentials, in time that is bounded by their sizes. */
export class CredentialLookups {
  readonly #paths = linearPaths((pattern) => (pattern.length > maxPatternChars ? undefined : pattern));
  readonly #answers = new LRUCache<string, boolean>({ max: 4096 });

  /** Refuses a lookup that is not one. Even RE2 takes its time over many values, so patterns are not for every author. */
  check(lookup: string, mayUsePatterns: boolean): string {
    this.#queriesOf(lookup);
    for (const path of pathsIn(lookup)) requireExactIntegers(path, field);
    if (!mayUsePatterns && pathsIn(lookup).some((path) => /\b(match|search)\(/.test(path.replace(quotedTexts, ""))))
      throw permissionDenied(`${field}: match and search need the node's owner, or volt:api-call for volt:save-access`);
    return lookup;
  }

  /** Anyone can issue themselves any credential, so its issuer must be a trusted one, or one that the lookup asks for. */
  matches(lookup: string, credential: HeldCredential, trusted: readonly string[]): boolean {
    if (!trusted.includes(credential.issuer) && !issuersIn(lookup).includes(credential.issuer)) return false;
    const key = credential.digest + lookup;
    const content = credential.content as JSONValue;
    const answer =
      this.#answers.get(key) ??
      this.#queriesOf(lookup).every(({ query, onList }) => !query.query(onList ? [content] : content).empty());
    this.#answers.set(key, answer);
    return answer;
  }

  #queriesOf(lookup: string): { query: JSONPathQuery; onList: boolean }[] {
    if (lookup.length > maxLookupChars) throw invalid(field, `must be at most ${maxLookupChars} characters`);
    return pathsIn(lookup).map((path) => {
      // These are the ways in which a path visits one value many times.
      if (/\.\.|,|.\$/s.test(path.replace(quotedTexts, "''").replace(/\b(match|search)\([^(),]*,\s*''/g, "("))) {
        throw invalid(
          field,
          'must not use "..", a list of selectors, a second "$", or a pattern that is not in quotes',
        );
      }
      try {
        return { query: this.#paths.compile(path), onList: /^\$\[\s*[?*\d]/.test(path) };
      } catch (error) {
        throw invalid(field, `is not a JSONPath: ${messageOf(error).slice(0, 200)}`);
      }
    });
  }
}

function issuersIn(lookup: string): string[] {
  const comparisons = pathsIn(lookup).flatMap((path) => [
    ...path.matchAll(/@(?:\.issuer|\[['"]issuer['"]\])\s*==\s*['"]([^'"]+)['"]/g),
  ]);
  return comparisons.map(([, issuer]) => issuer ?? "");
}

function pathsIn(lookup: string): string[] {
  if (lookup.startsWith("$")) return [lookup];
  try {
    const paths: unknown = JSON.parse(lookup);
    if (Array.isArray(paths) && paths.length > 0 && paths.every((path) => typeof path === "string")) return paths;
  } catch {}
  throw invalid(field, "must be a JSONPath, or a JSON array of them");
}
