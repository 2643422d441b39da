import { Action } from "../../base/actions.js";
import type { Policy } from "../../core/auth/policy/policy.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { Reader } from "../../core/store/table.js";
import type { Caller } from "../../rpc/route.js";

/** Whether a service's discovery mode and the rules let this caller find it and call it. */
export function mayUse(reader: Reader, policy: Policy, caller: Caller, record: ResourceRecord): boolean {
  const mode = String(record.service?.discoverable ?? "");
  if (caller.relayed && !mode.endsWith("_GLOBAL")) return false;
  const { permitted, by } = policy.decide(reader, caller, Action.read, record);
  // A public service needs no permit, but a deny still applies.
  return permitted || (by === "default" && mode.includes("_PUBLIC"));
}
