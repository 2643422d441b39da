import { InvalidArgumentError } from "commander";
import { invalid, messageOf, quote } from "../../base/errors.js";
import { defaultLimits, type Limits } from "../../base/limits.js";
import { parseSpan } from "./times.js";

/** For a repeatable option. */
export function each(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export function parseCount(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError("A count is a whole number from 1 up.");
  return Number(text);
}

export function splitPair(text: string): [name: string, value: string] {
  const equals = text.indexOf("=");
  // The text is not shown: it may be a secret without its name.
  if (equals < 1) throw invalid("each setting or claim", "must be written name=value");
  return [text.slice(0, equals), text.slice(equals + 1)];
}

export function parsePort(text: string): number {
  if (!/^\d+$/.test(text) || Number(text) > 65535)
    throw new InvalidArgumentError("A port is a number from 0 to 65535.");
  return Number(text);
}

export function parseWhole(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError("It must be a whole number from 0 up.");
  return Number(text);
}

/** "2048", "500K" or "1.5M", in powers of 1024. */
export function parseBytes(text: string): number {
  const [, count, unit = ""] = /^(\d{1,12}(?:\.\d+)?)(?:([KMGT])(?:iB)?)?$/i.exec(text) ?? [];
  if (!count) throw new InvalidArgumentError("A size is a number of bytes, or of K, M, G or T, such as 500K.");
  const bytes = Math.round(Number(count) * 1024 ** " KMGT".indexOf(unit.toUpperCase() || " "));
  if (!Number.isSafeInteger(bytes)) throw new InvalidArgumentError("A size must be under 8192T.");
  return bytes;
}

/** "maxRequestBytes=16M", "handshakeMs=10s" or "maxUplinks=32". */
export function parseLimit(text: string): [name: keyof Limits, value: number] {
  const [given, value] = text.includes("=") ? splitPair(text) : [text, ""];
  const name = (Object.keys(defaultLimits) as (keyof Limits)[]).find(
    (each) => each.toLowerCase() === given.toLowerCase(),
  );
  if (!name) throw invalid("--limit", `takes NAME=VALUE, and docs/limits.md has no limit ${quote(given)}`);
  try {
    const isPlain = /^\d{1,15}$/.test(value);
    const number = isPlain
      ? Number(value)
      : name.includes("Bytes")
        ? parseBytes(value)
        : name.endsWith("Ms")
          ? parseSpan(value)
          : parseCount(value);
    if (number === 0) throw new InvalidArgumentError('It must be 1 or more: no value stands for "no limit".');
    return [name, number];
  } catch (error) {
    throw invalid(`--limit ${name}`, `cannot be ${quote(value)}. ${messageOf(error)}`);
  }
}
