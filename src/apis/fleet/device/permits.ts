import { Action, ruleCovers } from "../../../base/actions.js";
import { canonicalTerm, Kind } from "../../../base/kinds.js";
import { namesOf } from "../../../base/names.js";
import { type Detail, extraMatches } from "../../../core/auth/policy/extra.js";
import { type PermitSource, ruleOnlyActions } from "../../../core/auth/policy/policy.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import type { Reader } from "../../../core/store/table.js";
import type { FleetRule, Membership_Caller } from "../../../gen/voltmesh/v1/fleet_pb.js";
import type { Caller } from "../../../rpc/route.js";
import type { FleetParts } from "../parts.js";
import { isAbove, isAtOrBelow } from "../paths.js";
import { fleetRuleInWords } from "../rule-text.js";
import type { OwnMembership } from "./membership.js";
import { fleetIdentities, visitorSessionName } from "./records.js";

const plainFolderKinds: readonly string[] = [Kind.folder, Kind.identity];

/** Applies the fleet's rules on this device. */
export function fleetPermits(parts: FleetParts, own: OwnMembership): PermitSource {
  const { store, sessions, nodeId } = parts;

  /** The rules apply only to a session on a key that the controller has listed, or to one that such a session made. */
  function hasListedKey(reader: Reader, { sessionId }: Caller, { keys }: Membership_Caller): boolean {
    // `can` asks about someone who has no session.
    if (sessionId === "") return true;
    return sessions.ancestryOf(reader, sessionId).some(({ fingerprint }) => {
      const endMs = Object.hasOwn(keys, fingerprint) ? Number(keys[fingerprint]) : undefined;
      return endMs === 0 || (endMs !== undefined && !store.clock.hasEnded(endMs, own.enrolment?.receivedMs));
    });
  }

  function covers(reader: Reader, rule: FleetRule, action: string, resource: ResourceRecord, detail: Detail): boolean {
    // A rule with `extra` has one action.
    if (
      rule.extra &&
      !extraMatches({ ...rule, action: rule.actions[0] ?? "", decision: "permit" }, action, resource, detail)
    )
      return false;
    if (action === Action.commandInvoke) return resource.id === nodeId && rule.actions.includes(action);
    if (ruleOnlyActions.includes(action)) {
      const isNamed = rule.actions.includes(action) && ["all", detail.privilege].includes(rule.privilege);
      return action === Action.apiCall && resource.id === nodeId && isNamed;
    }
    const given = rule.actions.some((each) => ruleCovers({ action: each, decision: "permit" }, action));
    return given && isAtOrBelow(parts, reader, resource, namesOf(rule.path));
  }

  /** A path must be followed from the home. Listing a folder shows only what the caller may read. */
  function leadsThrough(reader: Reader, { path }: FleetRule, resource: ResourceRecord): boolean {
    const { kinds, content, disk, service, mirrored } = resource;
    const isMirror = disk?.mirrored ?? mirrored?.isFolder;
    const isPlain = kinds.length > 0 && kinds.every((kind) => plainFolderKinds.includes(canonicalTerm(kind))) && !disk;
    return !content && !service && (isPlain || isMirror === true) && isAbove(parts, reader, resource, namesOf(path));
  }

  return {
    permit(reader, caller, action, resource, detail) {
      const listed = own.caller(reader, caller.identityId);
      if (!listed || !hasListedKey(reader, caller, listed)) return undefined;
      const rules = own.latest?.rules.filter(({ id }) => listed.ruleIds.includes(id)) ?? [];
      const rule = rules.find((each) => covers(reader, each, action, resource, detail));
      if (rule) return `${listed.name} has the ${fleetRuleInWords(rule)}`;
      const below = action === Action.read && rules.find((each) => leadsThrough(reader, each, resource));
      return below ? `${listed.name} may list it on the way to the ${fleetRuleInWords(below)}` : undefined;
    },
    isOnPath: (reader, resource) =>
      (own.latest?.rules ?? []).some(({ path }) => isAbove(parts, reader, resource, [...namesOf(path), ""])),
    confines(reader, { sessionId, identityId }) {
      if (!own.enrolment || reader.get(fleetIdentities, identityId) === undefined) return false;
      return sessionId === "" || sessions.ancestryOf(reader, sessionId).at(-1)?.sessionName === visitorSessionName;
    },
  };
}
