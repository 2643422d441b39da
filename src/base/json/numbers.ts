// JSON's numbers are decimal and of any length, and a double is neither. This keeps the digits that a double would lose.
import { compareNumber, isInteger, isNumber, parse, splitNumber } from "lossless-json";
import { invalid, quote } from "../errors.js";

type Holder = Record<string | number, unknown>;

/** A text without a match has no number that a double could not hold. */
const mayLoseDigits = /\d[\d.]{15}|\de[+-]?\d{3}/i;
const digitsOfDouble = 17;

/** By the object or array that holds each number, and its key there. */
const keptDigits = new WeakMap<object, Map<string, string>>();

class Digits {
  constructor(readonly text: string) {}
}

/** A fraction of up to 17 digits is taken for a double as some program has printed it: 0.10000000000000001 is 0.1. */
function losesDigits(text: string): boolean {
  const number = Number(text);
  if (!Number.isFinite(number)) return true;
  if (compareNumber(text, String(number)) === 0) return false;
  return number === 0 || isInteger(text) || splitNumber(text).digits.length > digitsOfDouble;
}

/** As JSON.parse, with the value as the one item of an array, so that a lone number has a holder too. */
export function parseKeepingDigits(text: string): [unknown] {
  const plain: [unknown] = [JSON.parse(text)];
  if (!mayLoseDigits.test(text)) return plain;
  const parseNumber = (each: string): unknown => (losesDigits(each) ? new Digits(each) : Number(each));
  const exact: [unknown] = [parse(text, null, { parseNumber, onDuplicateKey: ({ newValue }) => newValue })];
  noteDigits(plain, exact);
  return plain;
}

function noteDigits(plain: object, exact: object): void {
  for (const [key, value] of Object.entries(exact)) {
    if (value instanceof Digits) keptDigits.set(plain, (keptDigits.get(plain) ?? new Map()).set(key, value.text));
    else if (typeof value === "object" && value !== null) noteDigits((plain as Holder)[key] as object, value);
  }
}

/** The digits that the number at this key has lost, if it has. */
export function lostDigitsAt(holder: object | undefined, key: string | number | undefined): string | undefined {
  return holder && keptDigits.get(holder)?.get(String(key));
}

interface Layout {
  /** Equal values give the same text. */
  readonly canonical?: boolean | undefined;
  /** What begins a line at this depth: "\n" at the top. Without it all is on one line. */
  readonly indent?: string | undefined;
}

/** The JSON of a member or an item, with all its digits. */
export function textAt(holder: object, key: string | number, { canonical, indent }: Layout = {}): string {
  const value = (holder as Holder)[key];
  const digits = lostDigitsAt(holder, key);
  if (digits) return canonical ? canonicalNumber(digits) : digits;
  if (typeof value !== "object" || value === null) return JSON.stringify(value);
  const inner = { canonical, indent: indent && `${indent}  ` };
  const member = (name: string): string => `${JSON.stringify(name)}:${indent ? " " : ""}${textAt(value, name, inner)}`;
  const parts = Array.isArray(value)
    ? value.map((_, index) => textAt(value, index, inner))
    : (canonical ? Object.keys(value).sort() : Object.keys(value)).map(member);
  const body = indent && parts.length > 0 ? inner.indent + parts.join(`,${inner.indent}`) + indent : parts.join();
  return Array.isArray(value) ? `[${body}]` : `{${body}}`;
}

function canonicalNumber(text: string): string {
  const { sign, digits, exponent } = splitNumber(text);
  return `${sign}0.${digits}e${exponent + 1}`;
}

/** A number, and its digits if a double does not hold them. */
export interface Decimal {
  readonly value: number;
  readonly digits: string | undefined;
}

/** Takes what `Number` takes. Anything else is NaN. */
export function decimalIn(given: string): Decimal {
  const text = given.trim().replace(/^\+/, "");
  return { value: text ? Number(text) : Number.NaN, digits: isNumber(text) && losesDigits(text) ? text : undefined };
}

/** Negative, zero or positive; and NaN if either is. */
export function compareDecimals(a: Decimal, b: Decimal): number {
  // Rounding keeps the order, so digits matter only between numbers that round alike.
  if (a.value !== b.value) return a.value - b.value;
  const first = a.digits ?? String(a.value);
  const second = b.digits ?? String(b.value);
  return first && second && isNumber(first) && isNumber(second) ? compareNumber(first, second) : 0;
}

/** In decimal arithmetic, in which 19.99 is a multiple of 0.01. */
export function isMultiple(number: Decimal, step: Decimal): boolean {
  if (!number.digits && !Number.isFinite(number.value)) return false;
  const dividend = scaled(number);
  const divisor = scaled(step);
  const shift = dividend.power - divisor.power;
  if (dividend.integer === 0n) return true;
  // Neither integer ends in a zero. And once the divisor's twos and fives are used up, more tens change nothing.
  const usefulShift = Math.min(shift, 4 * String(divisor.integer).length);
  return shift >= 0 && (dividend.integer * 10n ** BigInt(usefulShift)) % divisor.integer === 0n;
}

/** Its size is `integer` times ten to the `power`. */
function scaled({ value, digits: text = String(value) }: Decimal): { integer: bigint; power: number } {
  const { digits, exponent } = splitNumber(text);
  return { integer: BigInt(digits), power: exponent + 1 - digits.length };
}

/** For JSON or a JSONPath whose numbers will be doubles: refuses one that would become another whole number. */
export function requireExactIntegers(text: string, field: string): void {
  if (!mayLoseDigits.test(text)) return;
  const outsideTexts = text.replace(/\\./gs, "").replace(/"[^"]*"|'[^']*'/g, "");
  for (const [number] of outsideTexts.matchAll(/(?<![\w.])-?\d+(?:\.\d+)?(?:e[+-]?\d+)?/gi)) {
    const value = Number(number);
    const isHeld =
      Number.isFinite(value) &&
      (Math.abs(value) < 2 ** 53 || !losesDigits(number) || (isInteger(number) && BigInt(number) === BigInt(value)));
    if (!isHeld) throw invalid(field, `has the number ${quote(number)}, which a double cannot hold; send it as text`);
  }
}

/** A copy in which each number that has lost digits is those digits, as text. */
export function withDigitsAsText(holder: object, key: string | number): unknown {
  const value = (holder as Holder)[key];
  if (typeof value !== "object" || value === null) return lostDigitsAt(holder, key) ?? value;
  if (Array.isArray(value)) return value.map((_, index) => withDigitsAsText(value, index));
  return Object.fromEntries(Object.keys(value).map((name) => [name, withDigitsAsText(value, name)]));
}
