import { randomBytes } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { collect } from "../../../base/async/collect.js";
import { newBearerSecret } from "../../../base/crypto/bearer.js";
import { invalid, notFound, permissionDenied, quote } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import type { Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { FleetAPI, type FleetKeySchema } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import { type Route, unary } from "../../../rpc/route.js";
import type { FleetParts } from "../parts.js";
import { type Controller, managed } from "./controller.js";
import { ensureGroups, groupName } from "./groups.js";
import { fleetKeys, type KeyRecord, requireFleet, updateFleet } from "./records.js";
import { requireNotPaused } from "./restores.js";
import { checkLabels } from "./roster.js";
import { controllerContact } from "./routing.js";

const defaultKeySeconds = 7 * 24 * 60 * 60;
const defaultInvitationSeconds = 24 * 60 * 60;

export const passIdOfKey = (id: string): string => `key/${id}`;

export function revokeKey({ fleetHost, nodeId }: FleetParts, tx: Transaction, key: KeyRecord): void {
  tx.put(fleetKeys, key.id, { ...key, revoked: true });
  fleetHost.passes.withdraw(tx, nodeId, passIdOfKey(key.id));
}

/** Why a key enrols no more devices, if it does not. */
export function whySpent({ store }: FleetParts, key: KeyRecord): string | undefined {
  if (key.revoked) return "has been revoked";
  if (store.clock.hasEnded(key.expiresMs, key.madeMs)) return "has expired";
  return key.used >= key.uses ? "has been used up" : undefined;
}

export async function allKeys(reader: Reader): Promise<KeyRecord[]> {
  return (await collect(reader.scan(fleetKeys, { prefix: "" })))
    .map(([, key]) => key)
    .sort((a, b) => a.madeMs - b.madeMs);
}

/** The strings with which devices and people come into the fleet. */
export function keyRoutes(controller: Controller): Route[] {
  const { parts, roster, publisher, withdrawals } = controller;
  const { store, identities, admissions, policy, codes, fleetHost, nodeId, limits } = parts;

  function keyMessage({
    groupIds,
    expiresMs,
    id,
    labels,
    uses,
    used,
    revoked,
  }: KeyRecord): MessageInitShape<typeof FleetKeySchema> {
    const groups = groupIds.map((groupId) => groupName(parts, store, groupId));
    return { id, groups, labels, uses, used, revoked, expires: BigInt(Math.floor(expiresMs)) };
  }

  async function textFor(
    kind: "key" | "invitation",
    code: string,
    id: string,
    expiresMs: number,
  ): Promise<{ text: string; warnings: string[] }> {
    await publisher.publish();
    const contact = controllerContact(parts, { id, targetId: nodeId, expiresMs });
    const dialled = [contact, ...contact.relays].map(({ address }) => address);
    const isLocal = dialled.every((address) => /^(127\.|localhost:|\[::1\])/.test(address));
    const local = `it names only ${dialled.join(" and ")}, so it works only on this machine; see --host and --advertise`;
    return {
      text: fleetHost.format(kind, contact, code),
      warnings: [...(isLocal ? [local] : []), ...(await withdrawals.warnings())],
    };
  }

  admissions.onRedeem(async (tx, grant, inviter, { identityId, clientName }) => {
    const fleet = grant.kind === "invitation" && grant.fleet;
    if (!fleet) return;
    policy.requirePrivilege(tx, inviter, managed.access.privilege);
    if (!identityId) throw invalid("a fleet's invitation", "needs a DID; join with did_public_key");
    if (roster.get(tx, identityId)?.state === "retired") throw permissionDenied("this identity has been retired");
    await identities.setGroups(tx, identityId, fleet.groupIds, []);
    await roster.addPerson(tx, identityId, fleet.name || clientName);
  });

  return [
    unary(FleetAPI.method.createFleetKey, managed, async (request, { caller }) => {
      const lifeMs = 1000 * (request.ttlSeconds || defaultKeySeconds);
      if (lifeMs > limits.maxFleetKeyLifeMs)
        throw invalid("a key's life", `must be at most ${limits.maxFleetKeyLifeMs / 1000} seconds (maxFleetKeyLifeMs)`);
      const id = randomBytes(6).toString("hex");
      const secret = newBearerSecret(`${id}.`);
      const key = await controller.change(caller, async (tx) => {
        requireNotPaused(tx);
        const madeMs = store.clock.latest();
        const all = await allKeys(tx);
        const expired = all.filter(({ expiresMs }) => expiresMs <= store.clock.now());
        for (const old of expired) tx.delete(fleetKeys, old.id);
        if (all.length - expired.length >= limits.maxFleetKeys)
          throw overLimit("the fleet has too many keys", limits, "maxFleetKeys");
        const record = {
          id,
          hash: secret.hash,
          groupIds: await ensureGroups(parts, tx, request.groups),
          labels: checkLabels(request.labels, limits),
          uses: request.uses || 1,
          used: 0,
          madeMs,
          expiresMs: madeMs + lifeMs,
          revoked: false,
        };
        tx.put(fleetKeys, id, record);
        return [`made the fleet key ${id}, with ${record.uses} uses`, record];
      });
      return { key: keyMessage(key), ...(await textFor("key", secret.text, passIdOfKey(id), key.expiresMs)) };
    }),

    unary(FleetAPI.method.listFleetKeys, managed, async () => {
      requireFleet(store);
      return { keys: (await allKeys(store)).filter(({ expiresMs }) => expiresMs > store.clock.now()).map(keyMessage) };
    }),

    unary(FleetAPI.method.revokeFleetKey, managed, ({ id }, { caller }) =>
      controller.change(caller, async (tx) => {
        const key = tx.get(fleetKeys, id);
        // The text is not shown, since it may be the key itself.
        if (!key) throw notFound("the fleet has no key with that id; `voltmesh fleet keys` lists them");
        revokeKey(parts, tx, key);
        return [`revoked the fleet key ${id}`, {}];
      }),
    ),

    unary(FleetAPI.method.createFleetInvitation, managed, async (request, { caller }) => {
      const lifeSeconds = request.ttlSeconds || defaultInvitationSeconds;
      if (request.forLogin && request.name) throw invalid("name", "cannot go with for_login, which admits nobody");
      if (1000 * lifeSeconds > limits.maxCodeLifeMs)
        throw invalid("an invitation's life", `must be at most ${limits.maxCodeLifeMs / 1000} seconds (maxCodeLifeMs)`);
      const { code, expiresMs } = await controller.change(caller, async (tx, { peopleGroupIds }) => {
        const groupIds = await ensureGroups(parts, tx, request.groups);
        updateFleet(tx, { peopleGroupIds: [...new Set([...peopleGroupIds, ...groupIds])] });
        const fleet = { name: request.name && roster.claimName(tx, request.name), groupIds };
        const made = request.forLogin
          ? { code: "", expiresMs: store.clock.latest() + 1000 * lifeSeconds }
          : await codes.make(tx, caller.sessionId, { kind: "invitation", shares: [], fleet }, lifeSeconds);
        return [`made an invitation to the fleet, for ${quote(request.groups.join(", "))}`, made];
      });
      const passId = `invitation/${randomBytes(6).toString("hex")}`;
      return { expires: BigInt(Math.floor(expiresMs)), ...(await textFor("invitation", code, passId, expiresMs)) };
    }),
  ];
}
