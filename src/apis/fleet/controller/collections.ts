// The controller's end of the collections.

import { Action } from "../../../base/actions.js";
import { failedPrecondition, quote } from "../../../base/errors.js";
import { hasKind, Kind } from "../../../base/kinds.js";
import { namesOf } from "../../../base/names.js";
import type { PermitSource } from "../../../core/auth/policy/policy.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import type { Reader } from "../../../core/store/table.js";
import { FolderAPI } from "../../../gen/voltmesh/v1/folder_api_pb.js";
import { MessageAPI, OnMissing } from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { Caller } from "../../../rpc/route.js";
import type { FleetParts } from "../parts.js";
import { isAt, resourceAt } from "../paths.js";
import { targetsOf } from "./groups.js";
import { findFleet, type OrderRecord } from "./records.js";
import type { Roster } from "./roster.js";

/** The wire that an order fills. Its id alone is not enough, since anyone can take the id of a deleted resource. */
export function collectedWire(parts: FleetParts, reader: Reader, order: OrderRecord): ResourceRecord | undefined {
  const wire = order.kind === "collect" ? parts.tree.get(reader, order.content) : undefined;
  return wire && isAt(parts, reader, wire, namesOf(order.path)) ? wire : undefined;
}

/** The id of the wire at a path. If it is missing it is made, as a persistent one. */
export async function ensureWire(parts: FleetParts, path: string): Promise<string> {
  const { store, ownerId, fleetHost } = parts;
  const present = await resourceAt(parts, store, path);
  if (present && !hasKind(present.kinds, Kind.wire)) throw failedPrecondition(`${quote(path)} is not a wire`);
  const names = namesOf(path);
  const owner = fleetHost.asOwner();
  const folder = {
    resourceId: ownerId,
    filePath: names.slice(0, -1).join("/"),
    make: { case: "folder", value: true } as const,
  };
  const parentId =
    present || names.length === 1 ? "" : (await owner.service(FolderAPI).saveEntry(folder)).entry?.resourceId;
  const wire = present ? { wireId: present.id } : { wireId: parentId, name: names.at(-1), onMissing: OnMissing.CREATE };
  const stream = await owner.service(MessageAPI).produce();
  stream.post({ open: { wire, requirePersistent: true } });
  return (await stream.read().finally(() => stream.cancel()))?.wireId ?? "";
}

/** Lets a device publish to the wires that are collected from it, under its name in the fleet. */
export function collectionPermits(parts: FleetParts, roster: Roster): PermitSource {
  function senderOn(reader: Reader, { identityId }: Caller, wireId: string): string | undefined {
    const order = findFleet(reader)?.orders.find(({ content }) => content === wireId);
    const member = order && collectedWire(parts, reader, order) && roster.active(reader, identityId);
    if (!member?.device) return undefined;
    return targetsOf(parts, reader, identityId).some((id) => order?.groupIds.includes(id)) ? member.name : undefined;
  }

  return {
    producerName: senderOn,
    permit(reader, caller, action, { id }) {
      const name = action === Action.publish && !findFleet(reader)?.paused && senderOn(reader, caller, id);
      return name ? `the fleet collects this wire from ${name}` : undefined;
    },
  };
}
