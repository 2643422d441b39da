import type { MessageInitShape } from "@bufbuild/protobuf";
import type { FleetMemberSchema } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import type { FleetOrderSchema } from "../../../gen/voltmesh/v1/fleet_pb.js";
import type { FleetParts } from "../parts.js";
import { collectedWire } from "./collections.js";
import type { Controller } from "./controller.js";
import type { Directory } from "./directory.js";
import { groupName } from "./groups.js";
import type { MemberRecord, OrderRecord, Progress } from "./records.js";

type MemberInit = MessageInitShape<typeof FleetMemberSchema>;

export function orderMessage(
  { parts, pushes }: Controller,
  order: OrderRecord,
): MessageInitShape<typeof FleetOrderSchema> {
  const { kind, path, version, content, groupIds } = order;
  const isLost = kind === "collect" && !collectedWire(parts, parts.store, order);
  const error = isLost ? "its wire has gone from the controller; `voltmesh fleet collect` makes a new one" : "";
  const groups = groupIds.map((id) => groupName(parts, parts.store, id));
  return { kind, path, version, content, groups, ...(kind === "push" ? pushes.stateOf(path) : { error }) };
}

export function memberMessage(
  { parts, publisher }: Controller,
  directory: Directory,
  member: MemberRecord,
): MemberInit {
  const { store, identities } = parts;
  const { id, name, labels, device } = member;
  const state = stateOf(parts, member);
  const follower = state === "active" ? publisher.followers.get(id) : undefined;
  const lastSeenMs = Math.floor(follower?.heardMs ?? member.lastSeenMs);
  const message = {
    id,
    name,
    labels,
    state,
    kind: device ? "device" : "person",
    online: follower !== undefined,
    lastSeen: BigInt(lastSeenMs),
    groups: identities.groupsOf(store, id).map((groupId) => groupName(parts, store, groupId)),
    version: device?.version,
  };
  if (!device || member.state !== "active") return message;

  const report = follower?.report ?? device.report;
  const offline = follower ? "" : `offline since ${new Date(lastSeenMs).toISOString().replace(/\.\d+/, "")}`;
  const cause = offline || (directory.state.paused ? "the controller is paused" : "on its way");
  const behind = report.digest === directory.digestFor(member) ? [] : [`the latest membership: ${cause}`];
  const progress = directory.ordersFor(id).map((order) => {
    const { kind, path } = order;
    const blank = { kind, path, version: 0, content: "", queued: 0, error: "", note: "" };
    const reported = report.progress.find((each) => each.kind === kind && each.path === path) ?? blank;
    const why = whyBehind(order, reported, offline, cause);
    if (why) behind.push(`${kind} ${path}: ${why}`);
    return { ...reported, queued: BigInt(reported.queued) };
  });
  return { ...message, progress, behind };
}

/** `voltmesh revoke` and `rm` on the controller also take effect in the fleet. */
export function stateOf({ store, identities, sessions }: FleetParts, { id, state, device }: MemberRecord): string {
  if (state !== "active") return state;
  const session = device && sessions.get(store, device.sessionId);
  const isLive = device ? session && sessions.isLive(store, session) : identities.find(store, id);
  return isLive && !identities.isBarred(store, id) ? "active" : "revoked";
}

function whyBehind(
  order: OrderRecord,
  { content, version, queued, error }: Progress,
  offline: string,
  cause: string,
): string {
  if (order.kind === "push") {
    if (content === order.content && !error) return "";
    const has =
      content === order.content
        ? ""
        : `it has ${version ? `version ${version}` : "no version"} and not ${order.version}, `;
    return has + (offline || error || cause);
  }
  const why = offline || error || (content === order.content ? "" : cause);
  return [queued > 0 && `${queued} queued`, why].filter(Boolean).join(", ");
}
