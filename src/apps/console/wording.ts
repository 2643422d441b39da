// The node words things for programs. These put them for a person.

import { messageOf } from "../../base/errors.js";
import { shortAction } from "../../base/text.js";

const verbs: Partial<Record<string, string>> = {
  write: "change",
  create: "add to",
  publish: "publish to",
  subscribe: "follow",
  "database-read": "read the data in",
  "database-write": "change the data in",
  "service-call": "call",
  "command-invoke": "run programs on",
  "api-call": "administer",
};

export function verbOf(action: string): string {
  return verbs[shortAction(action)] ?? shortAction(action);
}

export function plainMessage(error: unknown): string {
  const message = messageOf(error).replace(/^(resource_id|file_path|wire_id|synapse_id|database_id): /, "");
  const [, action] = /you lack (volt:[a-z-]+)/.exec(message) ?? [];
  if (action) return `You may not ${verbOf(action)} this. Ask its owner for that right.`;
  return /^the connection to http/.test(message) ? "The node cannot be reached." : message;
}

export function countOf(count: number | bigint, noun: string): string {
  return `${count.toLocaleString()} ${noun}${Number(count) === 1 ? "" : "s"}`;
}

/** Of a field in which several things are typed. */
export function wordsIn(text = ""): string[] {
  return text
    .split(",")
    .map((word) => word.trim())
    .filter(Boolean);
}
