import type { Json } from "../json/values.js";
import type { Limits } from "../limits.js";
import { hasHiddenParts, partsOf } from "./copying.js";
import { similarity, tokenOf } from "./diffing.js";
import { shownAs } from "./reading.js";

/** Each value that a write adds is compared with at most this many of those that it removes. */
const maxCompared = 64;

interface Removed {
  readonly value: unknown;
  readonly json: Json;
}

/** Whether JSON alone does not say how it is stored. */
function hasType(value: unknown): boolean {
  return (typeof value === "object" && value !== null) || typeof value === "bigint";
}

/** Tracks what one write removes, so that a value that it adds elsewhere can be recognised as a move. */
export class Moves {
  readonly #unread: unknown[] = [];
  readonly #byToken = new Map<string, Removed[]>();
  readonly #withHiddenParts = new Set<Removed>();

  constructor(private readonly limits: Limits) {}

  noteRemoved(value: unknown): void {
    if (hasType(value)) this.#unread.push(value);
  }

  /** The removed value that shows as this JSON, or else one that is much like it. Each is given once. */
  take(json: Json, isEligible: (value: unknown) => boolean): unknown {
    for (const value of this.#unread.splice(0)) this.#index(value, true);
    if (this.#byToken.size === 0) return undefined;
    const same = this.#byToken.get(tokenOf(json))?.at(-1);
    const found = same && isEligible(same.value) ? same : this.#mostAlike(json, isEligible);
    if (!found) return undefined;
    const alike = this.#byToken.get(tokenOf(found.json)) ?? [];
    alike.splice(alike.lastIndexOf(found), 1);
    this.#withHiddenParts.delete(found);
    return found.value;
  }

  #index(value: unknown, isWhole: boolean): void {
    if (!hasType(value)) return;
    const json = shownAs(value, this.limits);
    if (json === undefined) return;
    const removed = { value, json };
    const token = tokenOf(json);
    // A number or an empty part of a removed value is too common to be recognised.
    if (!isWhole && (typeof json === "number" || token.length <= 2)) return;
    if (!this.#byToken.get(token)?.push(removed)) this.#byToken.set(token, [removed]);
    if (isWhole && hasHiddenParts(value)) this.#withHiddenParts.add(removed);
    for (const part of partsOf(value)) this.#index(part, false);
  }

  #mostAlike(json: Json, isEligible: (value: unknown) => boolean): Removed | undefined {
    let found: Removed | undefined;
    let highest = 0;
    let compared = 0;
    for (const removed of this.#withHiddenParts) {
      if (++compared > maxCompared) break;
      const score = isEligible(removed.value) ? similarity(removed.json, json, true) : 0;
      if (score < 0.5 || score <= highest) continue;
      found = removed;
      highest = score;
    }
    return found;
  }
}
