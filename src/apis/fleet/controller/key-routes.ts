import { randomBytes } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { isLocalAddress } from "../../../base/address.js";
import { collect } from "../../../base/async/collect.js";
import { newBearerSecret } from "../../../base/crypto/bearer.js";
import { invalid, notFound, permissionDenied, quote } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import { defaultInvitationSeconds } from "../../../core/auth/identity/join-routes.js";
import type { Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { FleetAPI, type FleetKeySchema } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import { type Route, unary } from "../../../rpc/route.js";
import type { FleetParts } from "../parts.js";
import { type Controller, managed } from "./controller.js";
import { ensureGroups, groupName } from "./groups.js";
import { fleetKeys, type KeyRecord, passIdOfKey, requireFleet, updateFleet } from "./records.js";
import { requireNotPaused } from "./restores.js";
import { checkLabels } from "./roster.js";
import { controllerContact } from "./routing.js";

const defaultKeySeconds = 7 * 24 * 60 * 60;

const newKeyId = (): string => randomBytes(6).toString("hex");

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

  function keyMessage(key: KeyRecord): MessageInitShape<typeof FleetKeySchema> {
    const { id, kind, labels, uses, used, revoked } = key;
    const groups = key.groupIds.map((groupId) => groupName(parts, store, groupId));
    return { id, kind, groups, labels, uses, used, revoked, expires: BigInt(Math.floor(key.expiresMs)) };
  }

  async function addKey(
    tx: Transaction,
    fields: Pick<KeyRecord, "id" | "kind" | "hash" | "labels" | "uses">,
    groups: readonly string[],
    lifeSeconds: number,
  ): Promise<KeyRecord> {
    const limit = fields.kind === "device" ? "maxFleetKeyLifeMs" : "maxCodeLifeMs";
    if (1000 * lifeSeconds > limits[limit])
      throw invalid("its life", `must be at most ${limits[limit] / 1000} seconds (${limit})`);
    requireNotPaused(tx);
    const all = await allKeys(tx);
    const expired = all.filter(({ expiresMs }) => expiresMs <= store.clock.now());
    for (const old of expired) tx.delete(fleetKeys, old.id);
    if (all.length - expired.length >= limits.maxFleetKeys)
      throw overLimit("the fleet has too many keys", limits, "maxFleetKeys");
    const madeMs = store.clock.latest();
    const groupIds = await ensureGroups(parts, tx, groups);
    const key = { ...fields, groupIds, used: 0, revoked: false, madeMs, expiresMs: madeMs + 1000 * lifeSeconds };
    tx.put(fleetKeys, key.id, key);
    return key;
  }

  async function textOf(
    { id, kind, expiresMs }: KeyRecord,
    code: string,
  ): Promise<{ text: string; warnings: string[] }> {
    await publisher.publish();
    const contact = controllerContact(parts, { id: passIdOfKey(id), targetId: nodeId, expiresMs });
    const dialled = [contact, ...contact.relays].map(({ address }) => address);
    const isLocal = dialled.every(isLocalAddress);
    const local = `it names only ${dialled.join(" and ")}, so it works only on this machine; see --host and --advertise`;
    return {
      text: fleetHost.format(kind === "device" ? "key" : "invitation", contact, code),
      warnings: [...(isLocal ? [local] : []), ...(await withdrawals.warnings())],
    };
  }

  admissions.onRedeem(async (tx, grant, inviter, { identityId, clientName }) => {
    const fleet = grant.kind === "invitation" && grant.fleet;
    if (!fleet) return;
    requireNotPaused(tx);
    policy.requirePrivilege(tx, inviter, managed.access.privilege);
    const key = tx.get(fleetKeys, fleet.keyId);
    const why = key ? whySpent(parts, key) : "has expired";
    if (!key || why) throw permissionDenied(`the invitation ${why}; ask for a new one`);
    if (!identityId) throw invalid("a fleet's invitation", "needs a DID; join with did_public_key");
    if (roster.get(tx, identityId)?.state === "retired") throw permissionDenied("this identity has been retired");
    tx.put(fleetKeys, key.id, { ...key, used: 1 });
    await identities.setGroups(tx, identityId, key.groupIds, []);
    await roster.addPerson(tx, identityId, fleet.name || clientName, key.id);
  });

  return [
    unary(FleetAPI.method.createFleetKey, managed, async ({ groups, labels, uses, ttlSeconds }, { caller }) => {
      const id = newKeyId();
      const { text: code, hash } = newBearerSecret(`${id}.`);
      const fields = { id, kind: "device", hash, labels: checkLabels(labels, limits), uses: uses || 1 } as const;
      const key = await controller.change(caller, async (tx) => [
        `made the fleet key ${id}, with ${fields.uses} uses`,
        await addKey(tx, fields, groups, ttlSeconds || defaultKeySeconds),
      ]);
      return { key: keyMessage(key), ...(await textOf(key, code)) };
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

    unary(
      FleetAPI.method.createFleetInvitation,
      managed,
      async ({ groups, name, ttlSeconds, forLogin }, { caller }) => {
        if (forLogin && name) throw invalid("name", "cannot go with for_login, which admits nobody");
        const lifeSeconds = ttlSeconds || defaultInvitationSeconds;
        const fields = {
          id: newKeyId(),
          kind: forLogin ? "login" : "person",
          hash: "",
          labels: {},
          uses: forLogin ? 0 : 1,
        } as const;
        const { key, code } = await controller.change(caller, async (tx, { peopleGroupIds }) => {
          const added = await addKey(tx, fields, groups, lifeSeconds);
          updateFleet(tx, { peopleGroupIds: [...new Set([...peopleGroupIds, ...added.groupIds])] });
          const fleet = { name: name && roster.claimName(tx, name), keyId: added.id };
          const made = forLogin
            ? undefined
            : await codes.make(tx, caller.sessionId, { kind: "invitation", shares: [], fleet }, lifeSeconds);
          return [
            `made the invitation ${added.id} to the fleet, for ${quote(groups.join(", "))}`,
            { key: added, code: made?.code ?? "" },
          ];
        });
        return { expires: keyMessage(key).expires, ...(await textOf(key, code)) };
      },
    ),
  ];
}
