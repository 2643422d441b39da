import { collect } from "../../../base/async/collect.js";
import { Code, failedPrecondition, invalid, quote, VoltError } from "../../../base/errors.js";
import { keyOf, lastPart } from "../../../core/store/table.js";
import { FleetAPI } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import { type Route, unary } from "../../../rpc/route.js";
import { isOwnRelay } from "../contacts.js";
import { renameIdentity } from "../identity-names.js";
import { pathOf } from "../paths.js";
import { type Controller, managed } from "./controller.js";
import { ensureGroups } from "./groups.js";
import { allKeys, revokeKey, whySpent } from "./key-routes.js";
import { findFleet, fleetKeys, type MemberRecord, sentSecrets, updateFleet } from "./records.js";
import { checkLabels } from "./roster.js";

/** Making a fleet, and changing and ending its members. */
export function adminRoutes(controller: Controller): Route[] {
  const { parts, roster, publisher, withdrawals, restores } = controller;
  const { store, tree, identities, parameters, authorization, audit, fleetHost, limits } = parts;

  /** Those that were pushed to it, and those that a distribution sends to it. */
  async function secretsHeldBy(id: string): Promise<string[]> {
    const pushed = (await collect(store.scan(sentSecrets, { prefix: keyOf(id, "") }))).map(([key]) => lastPart(key));
    const distributed = (await collect(authorization.jobs(store)))
      .filter(({ kind, nodeId }) => kind === "secret distribution" && nodeId === id)
      .map(({ resourceId }) => pathOf(parts, store, tree.get(store, resourceId)) ?? resourceId);
    return [...new Set([...pushed, ...distributed])];
  }

  async function warningsAfterRetiring({ device, name }: MemberRecord): Promise<string[]> {
    const { state } = await publisher.publish();
    const key = device && store.get(fleetKeys, device.keyId);
    const offline = (await roster.all(store)).filter(
      (each) => each.device && each.state === "active" && !publisher.followers.has(each.id),
    );
    const names = `${offline
      .slice(0, 10)
      .map((each) => each.name)
      .join(", ")}${offline.length > 10 ? ", …" : ""}`;
    return [
      ...(state.paused ? ["the controller is paused, so no device learns of this until `voltmesh fleet resume`"] : []),
      ...(key && !whySpent(parts, key)
        ? [
            `the key that enrolled ${name} still works, and may be on it; \`voltmesh fleet revoke-key ${key.id}\` ends that`,
          ]
        : []),
      ...(offline.length > 0 ? [`devices that are offline learn of this when they return: ${names}`] : []),
      ...(await withdrawals.warnings()),
    ];
  }

  return [
    unary(FleetAPI.method.createFleet, managed, async (_, { caller }) => {
      if (!findFleet(store) && !parts.pool) await restores.mark();
      return store.write((tx) => {
        if (findFleet(tx)) throw new VoltError(Code.AlreadyExists, "this node is a fleet's controller already");
        updateFleet(tx, {});
        const hasRelay =
          parameters.current.hasRelay || fleetHost.uplinks.all.some(({ settings }) => isOwnRelay(settings));
        if (!hasRelay) parameters.save(tx, { hasRelay: true, relayOpen: false });
        audit.record(
          tx,
          "grant",
          caller,
          `made this node a fleet's controller${hasRelay ? "" : ", and a closed relay"}`,
        );
        tx.afterCommit(controller.review);
        return { becameRelay: !hasRelay };
      });
    }),

    unary(FleetAPI.method.updateFleetMember, managed, (request, { caller }) =>
      controller.change(caller, async (tx) => {
        const member = await roster.find(tx, request.member);
        if (member.state !== "active") throw failedPrecondition(`${member.name} is no longer a member`);
        if (request.groups.length > 0)
          await identities.setGroups(tx, member.id, await ensureGroups(parts, tx, request.groups));
        const name = request.name ? roster.claimName(tx, request.name, member.id) : member.name;
        roster.put(tx, { ...member, name, labels: checkLabels({ ...member.labels, ...request.labels }, limits) });
        await renameIdentity(parts, tx, member.id, name);
        return [
          `changed the member ${member.name} (${member.id}), with the groups ${quote(request.groups.join(", "))}`,
          {},
        ];
      }),
    ),

    unary(FleetAPI.method.retireFleetMember, managed, async (request, { caller }) => {
      // Someone who has only just logged in becomes a member by this.
      await publisher.publish();
      const member = await controller.change(caller, async (tx) => {
        const found = await roster.find(tx, request.member);
        if (found.id === caller.identityId) throw invalid("member", "is you; someone else must retire you");
        if (found.state !== "retired") await roster.retire(tx, found);
        return [`retired ${found.name} (${found.id}) from the fleet`, found];
      });
      return { id: member.id, warnings: await warningsAfterRetiring(member), secrets: await secretsHeldBy(member.id) };
    }),

    unary(FleetAPI.method.resumeFleet, managed, (_, { caller }) =>
      controller.change(caller, async (tx, { paused }) => {
        if (!paused) throw failedPrecondition("the controller is not paused");
        // Any of them may have been used up or revoked since the backup.
        const keys = (await allKeys(tx)).filter(({ revoked }) => !revoked);
        for (const key of keys) revokeKey(parts, tx, key);
        updateFleet(tx, { paused: "" });
        return ["resumed the fleet", { revokedKeys: keys.length }];
      }),
    ),
  ];
}
