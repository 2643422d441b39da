// A node refuses tokens from a machine whose clock is off. A command can then date them by the node's clock instead.

import { messageOf } from "../../base/errors.js";
import { tell } from "./output.js";

/** A refusal with less of a difference has another cause. */
const minOffsetMs = 30_000;
let offsetMs = 0;

export const tokenTime = (): number => Date.now() + offsetMs;

/** The time that a refusal of a token names, or NaN. */
export function nodeTimeIn(error: unknown): number {
  return Date.parse(/the node's clock says ([\d:.T-]+Z)/.exec(messageOf(error))?.[1] ?? "");
}

/** Returns whether the error named another time, so that a new try can succeed. Each token is good on one node only. */
export function adoptNodeTime(error: unknown): boolean {
  const theirMs = nodeTimeIn(error);
  if (!(Math.abs(theirMs - tokenTime()) > minOffsetMs)) return false;
  offsetMs = theirMs - Date.now();
  if (Math.abs(offsetMs) > minOffsetMs)
    tell(
      `This machine's clock says ${new Date(Date.now()).toISOString()}, and the node's ${new Date(theirMs).toISOString()}. The sync is right all the same.`,
    );
  return true;
}
