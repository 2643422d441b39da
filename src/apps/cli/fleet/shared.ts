import { quote } from "../../../base/errors.js";
import type { FleetMember } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import type { FleetProgress } from "../../../gen/voltmesh/v1/fleet_pb.js";
import { splitPair } from "../arguments.js";
import { tell } from "../output.js";

/** For a repeatable option that names groups, also with commas between them. */
export function groupList(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(",").map((name) => name.trim())];
}

export function labelsOf(pairs: readonly string[] = []): Record<string, string> {
  return Object.fromEntries(pairs.map(splitPair));
}

export function labelsText(labels: Record<string, string>): string {
  return Object.entries(labels)
    .map((pair) => pair.join("="))
    .join(",");
}

export function warn(warnings: readonly string[]): void {
  for (const warning of warnings) tell(`Note: ${warning}.`);
}

/** A misspelt group would otherwise go unnoticed. */
export function tellNewGroups(names: readonly string[]): void {
  for (const name of names) tell(`There was no group ${quote(name)}. It has been made, and is empty.`);
}

export function progressJson({ kind, path, version, queued, error, note }: FleetProgress): Record<string, unknown> {
  return { kind, path, version, queued: Number(queued), error, note };
}

export function memberJson(member: FleetMember): Record<string, unknown> {
  const { name, id, kind, state, online, lastSeen, groups, labels, version, progress, behind } = member;
  return {
    name,
    id,
    kind,
    state,
    online,
    last_seen: lastSeen ? new Date(Number(lastSeen)).toISOString() : null,
    groups,
    labels,
    version,
    queued: queuedOn(member),
    behind,
    orders: progress.map(progressJson),
  };
}

export const queuedOn = ({ progress }: FleetMember): number =>
  progress.reduce((sum, { queued }) => sum + Number(queued), 0);

export function stateText({ kind, state, online }: FleetMember): string {
  if (state !== "active") return state;
  return kind === "person" ? kind : online ? "online" : "offline";
}
